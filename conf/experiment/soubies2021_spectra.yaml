# @package _global_
# Soubies et al., IEEE SPL 2021, Figure 3: the spectra of two draws of the noise.
defaults:
  - papers/soubies2021
  - override /study: spectra

data:
  snapshots: 40
  known_count: true # for MUSIC; a sparse spectrum does not depend on it

study:
  solvers:
    MUSIC: MUSIC
  draws: 2
  view: [0, 30]
  metric: support
