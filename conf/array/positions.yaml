_target_: torchdoa.Array
positions: ??? # [y, ...], [[x, y], ...] or [[x, y, z], ...]
wavelength: 1.0
