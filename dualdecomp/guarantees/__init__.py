"""A-priori guarantees: an accuracy that is promised before the first iteration is made."""
