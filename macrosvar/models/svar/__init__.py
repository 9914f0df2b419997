"""The VAR with an optional exogenous foreign block (Groshenny and Javed 2025)."""
