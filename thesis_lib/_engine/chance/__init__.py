"""What solves a `ChanceProblem`. Start with `solving`; docs/architecture.md follows one solve through."""
