"""The algorithms of the thesis, on NumPy alone. This is the code that every solve by these methods runs.

    benders         section 2.3.2: generalized Benders decomposition
    warm_start      section 2.4: the EV and WS cuts
    bunching        section 2.5: bunches of scenarios, and one cut or many
    stabilization   section 1.4: the level method, the trust region and regularized decomposition
    hedging         section 1.4: progressive hedging
    pooling         section 4.3.1: adding the scenarios that matter
    discarding      section 4.3.2: removing the scenarios that cost most

No file here calls a solver. The engine does that, behind protocols: those of the two-stage methods are in
`protocols`, and `pooling` and `discarding` declare their own.
"""
