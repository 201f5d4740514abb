"""The experiments of Wang et al., "Dumpy" (SIGMOD 2023), at a hundredth of their scale."""
