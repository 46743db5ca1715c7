"""The estimators. `interface` says what each declares, and `registry` lists them."""
