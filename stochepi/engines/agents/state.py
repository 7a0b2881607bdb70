"""What the engine of individuals keeps, beyond the exact engine's state. It has one column.

The tables come from `program/people`, and the given networks from `networks`.
"""

from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.machine import (
    Emitted,
    Flags,
    Floats,
    FloatVariable,
    Int,
    Ints,
    IntVariable,
    Marks,
    Size,
    Table,
)


class AgentMachine(GillespieMachine):
    # See `exact_steps`.
    is_small: Size  # so that working out every rate is quicker than finding those that changed
    row_count: Int
    route_starts: Table  # by rated channel
    route_rows: Table
    route_pools: Table  # -1 where people are alike
    emitted_take_steps: Emitted

    # See `persons`. A field of -1 does not exist.
    people: Floats
    people_room: Int
    person_size: Size
    awake_field: Size
    stamp_field: Size
    first_kept_field: Size
    clock_field: Size
    infection_field: Size
    formula_starts: Table  # in `code`
    load_starts: Table
    load_rows: Table
    load_fields: Table
    first_indicator: Size  # the rows that are 1 for the cell of the person in hand

    # See `pools`.
    members: Marks
    members_room: Int
    members_used: IntVariable
    member_starts: Ints  # these four by cell
    member_counts: Ints
    member_rooms: Ints
    first_leaves: Ints
    trees: Floats
    trees_room: Int
    trees_used: IntVariable
    pool_count: Size
    cell_pool_starts: Table
    pool_cells: Table
    pool_formulas: Table
    weight_rows: Table
    pool_rows: Table  # where rates read the total weight
    pool_channels: Table
    pool_places: Table  # -1 unless it adds up a `contacts(x)`
    tree_starts: Ints
    weighty_counts: Ints  # of the members whose weight is above 0
    pool_totals: Floats
    pool_peaks: Floats  # of the total, since it was last added up afresh
    unseen_weights: Floats  # the most that someone unseen can weigh
    is_touched: Flags
    touched_cells: Marks
    touched_count: IntVariable

    # See `weighing`.
    is_weighing: IntVariable  # else everybody is yet to be weighed
    to_weigh: Marks
    weigh_count: IntVariable
    banded_count: Size
    banded_rows: Table
    pool_band_starts: Table
    pool_band_numbers: Table
    band_slack: FloatVariable
    wasted: IntVariable  # candidates, since the bands were set
    unbounded_pool: IntVariable
    parameter_count: Size
    parameter_rows: Table  # that weights and sums were worked out from
    parameters_used: Floats

    # See `population`.
    population: IntVariable  # at the start; the newborn are numbered on from it
    next_newborn: IntVariable
    reusable: IntVariable  # the first of a list of the dead, or -1
    seen: Marks
    seen_count: IntVariable
    is_seen: Table  # by cell: nobody in it stays unseen
    unseen: Ints  # by cell
    unseen_in_strata: Ints
    unseen_count: IntVariable
    named_count: Int
    is_listed: Size
    stratum_count: Size
    cell_strata: Table
    stratum_cell_starts: Table
    stratum_cells: Table
    person_strata: Marks
    stratum_starts: Ints
    stratum_members: Marks
    placed_count: Int
    placed_people: Marks
    placed_cells: Marks
    traits_first: Size
    traits_stop: Size
    trait_count: Size
    column_count: Size  # the first traits are columns
    trait_rows: Table
    trait_fields: Table
    trait_places: Table
    trait_columns: Floats  # (person, column)
    trait_ranges: Floats

    # See `networks`.
    network_count: Size
    network_kinds: Table
    network_fields: Table
    network_places: Table
    degree_rows: Table
    most_degrees: Floats
    drawn_contacts: Marks
    drawn_room: Int
    drawn_used: IntVariable
    free_ends: Marks  # a stretch for each network
    free_room: Int
    free_counts: Ints
    shuffled_counts: Ints
    clique_starts: Table  # by network; the last of its kinds of clique takes those who are left over
    clique_shares: Floats
    clique_sizes: Ints
    clique_people: Ints  # who are yet to be found in cliques of this kind
    span_bases: Ints  # by network and direction
    given_spans: Marks
    given_contacts: Marks
    given_weights: Floats
    switch_times: Floats
    switch_closes: Marks
    periods: Floats

    # See `networks.sums`.
    sum_count: Size
    sum_networks: Table
    sum_fields: Table
    sum_rows: Table
    sum_term_rows: Table
    sum_formulas: Table
    sum_places: Table
    is_pulled: Table
    adds_to_sum: Table  # by sum and cell, after a place for the dead
    reads_sum: Table
    is_all_awake: Size

    # See `moves`.
    actor_cells: Table
    mover_starts: Table
    mover_origins: Table
    mover_targets: Table
    mover_counts: Table
    clock_formulas: Table
    branch_formulas: Table

    # See `events`.
    in_transit: Marks  # from the front those who move, and from the back those who leave
    leaving_count: IntVariable

    # See `tracing`.
    rule_count: Size
    alarm_starts: Table  # by channel
    alarm_rules: Table
    reach_starts: Table
    reach_ways: Table
    chance_rows: Table
    chance_formulas: Table
    delay_laws: Table
    delay_argument_rows: Table
    delay_formulas: Table
    traced_channels: Table  # by rule and cell, or -1
    rule_places: Table

    # See `infections`.
    infections: Floats
    infections_room: Int
    infection_count: IntVariable
    blamed_network: IntVariable
    sign_kinds: Marks
    sign_items: Marks
    option_rows: Marks
    option_weights: Floats
    option_baselines: Floats
    option_ways: Marks

    # See `keeping`. A room of -1 keeps nothing.
    kept_used: Ints  # between threads
    kept_tree: Floats
    kept_tree_room: Int
    kept_tree_spans: Ints
    kept_people: Floats
    kept_people_room: Int
    kept_people_spans: Ints
    carried_people: Floats
    carried_people_starts: Ints
    cursor: IntVariable
