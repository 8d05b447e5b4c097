"""The public predictors: arrays in, arrays out."""

from cofilter.migrations.moved import register_stand_ins

# Every old pickle names a module of this package first.
register_stand_ins()
