"""Limits on input, far above real use. Past them input is refused at once. docs/configs.md lists them."""

CONFIG_BYTES = 2_000_000
MODEL_BYTES = 500_000_000  # of a model or policy file, unzipped too
HISTORY_BYTES = 200_000_000  # of a CSV file, unzipped too
NESTING = 30
YAML_NODES = 500_000  # with every alias written out
RUNS = 100_000
VARIABLES = 1_000_000
STAGES = 10_000
SIMULATED_STAGES = 1_000_000  # of a path on a cycle
SIMULATED_NUMBERS = 400_000_000  # that a simulation keeps, at 8 bytes each
NODES = 100_000  # of a graph
NUMBERS = 200_000_000  # in the data of one built-in or SMPS problem
SMPS_LISTED = 10_000  # scenarios: past this a two-stage SMPS problem is sampled, if it can be
SMPS_OUTCOMES = 100_000  # listed, over all periods
SMALL_TREE = 5000  # nodes: up to here a policy is judged on the whole tree by default
TREE_NODES = 200_000  # for the exact cost of a policy
EXTENSIVE_FORM_VARIABLES = 1_000_000
