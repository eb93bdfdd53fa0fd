kind: IAA
iterations: 8
