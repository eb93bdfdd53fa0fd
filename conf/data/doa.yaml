# A range is [least, most], drawn uniformly, or one number.
_target_: torchdoa.training.SourceScenes
array: ${array}

sources: 2
sector: [-60, 60]
separation: [6, 30]
angles: null # fixed azimuths, instead of the three above
on_grid: false
snapshots: 8
snr_db: [0, 20]
correlation: 0
power_db: 0
fixed_signals: false
fluctuating: false # true gives Gaussian sources, whose power differs from scene to scene
elevation: null # a range of degrees above the plane
distance: null # a range, for near sources

# Standard deviations of the actual array's errors: a share, degrees and wavelengths.
gain_error: 0
phase_error: 0
position_error: 0
coupling: 0
error_seed: ${seed}

# Arguments of torchdoa.simulation.Faults, drawn anew for each scene: +data.faults.phase=10.
faults: {}

grid: null # [first, last, step]
tolerance: 2
known_count: true
