"""Give back the user's problem: each reduction undoes some lifting and restores its multipliers."""
