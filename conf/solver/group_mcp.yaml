kind: GroupMCP
iterations: 4
inner_iterations: 8
gamma: 0.99
