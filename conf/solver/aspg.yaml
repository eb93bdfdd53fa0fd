kind: ASPG
smoothing: none # or l2 or l1, whose steps are much shorter
