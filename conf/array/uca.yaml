_target_: torchdoa.UCA
sensors: 7
radius: 0.5
