_target_: torchdoa.ULA
sensors: 8
spacing: 0.5
