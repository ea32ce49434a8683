"""Cheap forces that take the place of a calculator's, and how they are learnt.

`surrogate_transitions` and `multiple_time_steps` both use a `Surrogate`, which a `Learner` fits to
a `TrainingSet`. A new kind of model is a `LearntModel`, and needs no change to any of those.
"""
