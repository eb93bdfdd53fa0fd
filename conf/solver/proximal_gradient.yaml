kind: ProximalGradient
momentum: true
# Any Penalty, your own included. Its lambda is for the data as given.
penalty:
  _target_: torchdoa.penalties.MCP
  lam: 2.0
  gamma: 8.0
