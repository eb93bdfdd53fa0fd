defaults:
  - _self_
  - array: ula
  - data: doa
  - study: monte_carlo
  - experiment: null

seed: 0

# Modules to import first, because a saved solver needs their classes.
imports: []

hydra:
  job:
    name: evaluate
  callbacks:
    folder:
      _target_: torchdoa.training.commands.FolderNote
  help:
    app_name: torchdoa-evaluate
