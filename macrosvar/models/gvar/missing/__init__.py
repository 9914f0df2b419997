"""Drawing the missing values of a ragged panel."""
