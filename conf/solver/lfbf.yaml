kind: LFBF
