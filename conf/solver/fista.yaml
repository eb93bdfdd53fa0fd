kind: FISTA
