kind: ISTA
