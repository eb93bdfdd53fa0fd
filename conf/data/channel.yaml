_target_: torchdoa.training.ChannelScenes
pilots: 512
taps: 600
hold: 2
stride: 3
tap_spacing: 10 # nanoseconds
profile: null # [delays, powers in dB]; the default is ETU
fading: false
snr_db: [10, 30]
known_count: false
