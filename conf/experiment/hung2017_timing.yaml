# @package _global_
# Hung and Kaveh, ICASSP 2017, the table: the CPU time of one problem at 0 dB.
defaults:
  - papers/hung2017
  - override /study: timing

study:
  solvers:
    cvxpy: cvxpy
