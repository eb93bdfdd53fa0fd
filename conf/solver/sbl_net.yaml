kind: SBLNet
iterations: 10
false_alarm: 0.01
max_sources: null # as many as the array can identify, up to 16
