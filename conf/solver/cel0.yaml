kind: CEL0
