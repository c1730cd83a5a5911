"""Many runs: configs, plans, schedulers and the result store."""
