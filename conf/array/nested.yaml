_target_: torchdoa.NestedArray
inner: 3
outer: 3
spacing: 0.5
