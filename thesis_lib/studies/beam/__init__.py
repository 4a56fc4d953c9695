"""The clamped beam of thesis chapter 5: finite elements, random loads, and designs under a risk of failure.

Lengths are in mm, forces in N, stresses in MPa and Young's modulus in GPa.
"""

from thesis_lib.studies.beam.design import Designs, Limits, design_for, stress_only_design
from thesis_lib.studies.beam.elements import (
    Beam,
    Demands,
    point_load_demands,
    uniform_load_demands,
    worst_case_demands,
)
from thesis_lib.studies.beam.loads import RandomLoads, SampledLoads, read_loads
from thesis_lib.studies.beam.reliability import count_failures, individual_designs, removal_designs

__all__ = [
    "Beam",
    "Demands",
    "Designs",
    "Limits",
    "RandomLoads",
    "SampledLoads",
    "count_failures",
    "design_for",
    "individual_designs",
    "point_load_demands",
    "read_loads",
    "removal_designs",
    "stress_only_design",
    "uniform_load_demands",
    "worst_case_demands",
]
