"""Groups of chance constraints, as one joint constraint on more scenarios.

Each scenario stands once for each group, and only that group's rows apply to the copy. The budget then
counts the removals of each group on their own. A robust constraint is a group that may lose none.
"""

from dataclasses import replace

import numpy as np

from thesis_lib.chance.answer import Answer, Solver
from thesis_lib.chance.options import Options
from thesis_lib.chance.statement import Statement


def solve_groups(solve: Solver, statement: Statement, options: Options) -> Answer:
    present = np.ones((len(statement.groups), statement.count), bool)
    for group, excused in enumerate(statement.excused):
        present[group, excused] = False
    groups, scenarios = np.nonzero(present)
    copies = replace(
        statement if len(statement.groups) == 1 and present.all() else statement.on(scenarios),
        probabilities=None if statement.probabilities is None else statement.probabilities[scenarios],
        scenario_groups=groups if len(statement.groups) > 1 else None,
    )
    answer = solve(copies, options)

    discarded, removed = answer.discarded, answer.trade_off["scenario"].to_numpy()
    by_group = [scenarios[discarded[groups[discarded] == g]] for g in range(len(statement.chance_groups))]
    answer = replace(
        answer,
        discarded=scenarios[discarded],
        put_back=scenarios[answer.put_back],
        support=np.unique(scenarios[answer.support]),
        trade_off=answer.trade_off.assign(scenario=np.where(removed < 0, -1, scenarios[removed])),
    )
    if statement.probabilities is not None:
        masses = np.cumsum(np.where(removed < 0, 0.0, statement.probabilities[scenarios[removed]]))
        masses[-1] = statement.probabilities[answer.discarded].sum()  # Exchanges may have altered the set.
        answer = replace(answer, trade_off=answer.trade_off.assign(probability=masses))
    return answer.with_discarded(statement, by_group)
