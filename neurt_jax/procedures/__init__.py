"""The rules, made of the steps. Each reads from top to bottom as its algorithm does.

paper.py                                the paper's algorithm, in one function: start here
posterior.py, weighted.py, masked.py    the three rules
learning.py, scoring.py                 steps 1 to 4, and 5 and 6, as the rules share them
networks.py                             their loss, and how long and from where they train
config.py, inputs.py, sample.py         the settings, the tests, and those that are learnt from
model.py                                what a fit learns
effects.py, mirror.py                   effect sizes, and a second estimate of the FDP
"""
