"""A block's plan for percolation, and what the kernels make of it."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.adjoint import with_returns
from loopy_dist.bond_percolation.chances import PRESENT, SEED, Rule, vacancies
from loopy_dist.bond_percolation.components import simulate_share
from loopy_dist.bond_percolation.parts import Parts, plan_parts
from loopy_dist.bond_percolation.randomness import SAMPLES, key_of
from loopy_dist.bond_percolation.simulation import Simulation
from loopy_dist.bond_percolation.timed_samples import Chances
from loopy_dist.bond_percolation.unequal_averages import Unequal, new_unequal
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import Block, Plan, PlanningShuffle
from loopy_dist.neighborhoods.planning import lay_out, request_messages
from loopy_dist.storage.records import Arrays

SIMULATED = "simulated_"  # in a plan, before the name of an output


class Options(NamedTuple):
    r: int
    max_neighborhood: int | None
    samples: int
    max_size: int | None
    tol: float
    key: np.uint64  # of all that is random
    rule: Rule
    seeds: int
    influence: bool
    has_adjoints: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any], has_adjoints: bool = False) -> "Options":
        names, influence = (
            ("r", "max_neighborhood", "samples", "max_size", "tol"),
            "influence" in settings,
        )
        return cls(
            **{name: settings.get(name) for name in names},  # type: ignore[arg-type]
            key=key_of(settings, SAMPLES),
            rule=Rule.of(settings),
            seeds=settings.get("seeds", 0),
            influence=influence,
            has_adjoints=influence or has_adjoints,
        )

    @property
    def is_unequal(self) -> bool:
        """Whether parts are averaged as in unequal_averages.py, which alone has slopes."""
        return self.has_adjoints or not self.rule.is_uniform


def plan_blocks(shuffle: PlanningShuffle, options: Options, p: np.ndarray) -> None:
    """``p`` are the points at which the small components are simulated. There may be none."""
    shuffle(partial(request_messages, options.r, options.max_neighborhood))
    shuffle(partial(_plan_block, options, p))


def _plan_block(
    options: Options, p: np.ndarray, block: Block, kept: Arrays, received: Mapping[int, Arrays]
) -> Plan:
    laid = lay_out(block, kept, received)
    nodes, sends, receives = laid.layout.nodes, laid.sends, laid.receives
    present, muted = None, block.common["muted"]
    if PRESENT in block.by_node:
        present = np.array(block.by_node[PRESENT])
        present[muted] = 0

    def own_chances(rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows)) if present is None else present[rows]

    unequal = (options.rule, own_chances(kept["member_node"])) if options.is_unequal else None
    parts, chances = plan_parts(
        laid.layout, options.samples, options.key, unequal, options.influence
    )
    simulation = Simulation(
        p=p,
        key=options.key,
        rule=options.rule,
        seeds=options.seeds,
        max_size=options.max_size,
        influence_stride=int(options.influence),
        realizations=0,
        has_giant=False,
    )
    simulated = simulate_share(block, simulation)
    wanted = block.wanted(nodes) & ~np.isin(nodes, muted)
    factors = max((3 * parts.pieces + np.diff(parts.part_start)).max(initial=1), 2)
    arrays = {
        **parts._asdict(),
        **(chances._asdict() if chances else {}),
        **{SIMULATED + name: values for name, values in simulated.arrays.items()},
        "wanted": wanted,
        "outside": np.isin(nodes, block.common["outside"]),
        "own_present": own_chances(nodes),
        "is_seed": block.by_node[SEED][nodes] if options.seeds else np.zeros(len(nodes), bool),
        "slots": np.array(laid.slots),
        "all_slots": np.array(laid.slots),
        "most_members": np.array(np.diff(parts.member_start).max(initial=1)),
        "most_factors": np.array(factors),
        "block": np.arange(block.count) == block.index,
    }
    arrays |= {"giant": np.zeros(len(nodes), np.int32), "seed_counts": np.array([options.seeds])}
    if options.seeds and len(giant := block.common["giant"]):
        counts = np.bincount(giant[block.by_node[SEED]], minlength=giant.max() + 1)
        arrays |= {"giant": giant[nodes], "seed_counts": counts}
    if options.has_adjoints:
        sends, receives, returns = with_returns(sends, receives, laid.slots)
        arrays |= returns
    facts = {
        **laid.facts,
        "joins": laid.facts["joins"] + simulated.joins,
        "wanted": int(wanted.sum()),
        "merges": len(parts.merged),
        "members": len(parts.member_slot),
        "simulated": len(block.share["simulated"]),
    }
    return Plan(arrays, sends, receives, np.concatenate([nodes[wanted], simulated.reported]), facts)


def parts_of(plan: Plan) -> Parts:
    return Parts(*(plan.arrays[name] for name in Parts._fields))


def vacancy_table(plan: Plan, options: Options, p: np.ndarray) -> np.ndarray:
    table = aligned_zeros((len(plan.arrays["weights"]), len(p)))
    table[:] = vacancies(options.rule, plan.arrays["weights"], p)
    return table


def unequal_of(
    plan: Plan, options: Options, p: np.ndarray, vacancy: np.ndarray, negligible: float = 0.0
) -> Unequal:
    chances = Chances(*(plan.arrays[name] for name in Chances._fields))
    most_members = int(plan.arrays["most_members"])
    return new_unequal(chances, options.rule, vacancy, p, options.samples, negligible, most_members)
