"""Users' own networks: every way of giving edges, and what must never be lost, halved or doubled."""

import datetime
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import stochepi as se
from stochepi.language.model import declarations_of

HOSPITAL = Path(__file__).parents[4] / "shared/data/individuals/sociopatterns_hospital.csv"


def population(edges, people=None, **options):
    table = {"networks": {"n": {"edges": edges, **options}}, "run": {"start": "2020-03-01"}}
    table |= {} if people is None else {"people": people}
    return declarations_of(se.Model(compartments={"S": 1}, **table)).population


def rows(edges, people=None, **options):
    """Each edge as its two ids, its weight and any times. An undirected pair is in alphabetical order."""
    found = population(edges, people, **options)
    listed = found.networks["n"].structure
    pairs = zip(found.ids[listed.sources], found.ids[listed.targets], strict=True)
    weights = np.ones(len(listed.sources)) if listed.weights is None else listed.weights
    times = [] if listed.starts is None else [listed.starts, listed.ends]
    ordered = tuple if listed.is_directed else sorted
    return sorted((*ordered(pair), *rest) for pair, *rest in zip(pairs, weights, *times, strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "edges.txt").write_bytes(text.encode(encoding))
        return tmp_path / "edges.txt"

    return save


PATH = [("0", "1", 2), ("1", "2", 0.5)]
UPPER = np.array([[0, 2, 0], [0, 0, 0.5], [0, 0, 0]])


@pytest.mark.parametrize(
    "edges",
    [
        [[0, 1, 2], [2, 1, 0.5]],
        np.array([[0, 1, 2], [2, 1, 0.5]]),
        [(0, 1, 2), (1, 0, 2), (1, 2, 0.5), (2, 1, 0.5)],
        [(0, 1, 1.5), ("1", 0.0, 0.5), (1, 2, 0.5), (0, 2, 0)],
        {"a": [0, 1], "b": [1, 2], "WEIGHT": [2, 0.5]},
        pd.DataFrame({"Weight": [2, 0.5], "kind": ["x", "y"], "source": [0, 1], "target": [1.0, 2.0]}),
        sparse.csr_array(UPPER),
        sparse.csc_matrix(UPPER.T),
        sparse.dok_array(UPPER + UPPER.T),
        nx.Graph([(0, 1, {"weight": 2}), (1, 2, {"weight": 0.5})]),
        nx.MultiGraph([(0, 1, {"weight": 1}), (1, 0, {"weight": 1}), (1, 2, {"weight": 0.5})]),
    ],
)
def test_every_form_gives_the_same_network(edges):
    assert rows(edges) == PATH


@pytest.mark.parametrize(
    "text",
    [
        "0 1 2\n1 2 0.5\n",
        "0 1 2,0\n1 2 0,5\n",
        "# A path\n# of three\n0\t1\t2\n1\t2\t0.5  # weak\n",
        "% sym weighted\n% 2 3 3\n0 1 2\n1 2 0.5\n",
        "# weight i j\n2 0 1\n0.5 1 2\n",
        "Contacts on the ward\n\nfrom;to;Weight\n0;1;2\n1;2;0,5\n\nSource: a survey\n",
        ",a,b,weight\n0,0,1,2\n1,1,2,0.5\n",
    ],
)
def test_files_give_it_too(text, saved):
    assert rows(saved(text)) == PATH
    assert rows(saved(text, "utf-16")) == PATH


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("1 2\n2 3\n", "1 2 3"),
        ("1,2\n", "1 2"),
        ("1 234\n2 345\n", "1 234 2 345"),
        ("017,17\n1,2\n", "017 17 1 2"),
        ("x y\ny z\n", "x y z"),
        ("P1,P2\nP3,P4\n", "P1 P2 P3 P4"),
        ("left,right\nP1,P2\n", "P1 P2"),
        ("nurse 1\n1 2\n2 3\n3 doctor\n", "nurse 1 2 3 doctor"),
        ("i,j\n1,2\n2,3\n3,4\nnurse,1\n", "1 2 3 4 nurse"),
        ("#1,#2\n#2,#3\n", "#1 #2 #3"),
    ],
)
def test_no_edge_is_taken_for_a_header_or_a_note(text, ids, saved):
    assert population(saved(text)).ids.tolist() == ids.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ann bob\ncy dan\n", "is line 1 .* a header.*header_row = 0"),
        ("i,j,minutes\n1,2,5\n", 'numbers in column .minutes.*weight = "minutes"'),
        ("t,i,j,weight\n20,1,2,5\n", "numbers in column 't'"),
        ("1 2 3 4\n", "nothing tells what these 4 columns hold"),
        ("i,j,start\n1,2,3\n", "none for their end"),
        ("i,j\n1,2\n3,\n", "line 3: column 'j' has no id"),
        (",2\n2,3\n3,4\n", "line 1: column '1' has no id"),
        ("i,j\n1,2\nNA,3\n", "line 3: 'NA' marks a missing value"),
        ("#REF!,2\n2,3\n3,4\n", "line 1: '#REF!' marks a missing value"),
        ("i,j\n17,2\n2,17.0\n", "line 3: '17.0' and '17' would be two people"),
        ("i,j,weight\n\n1,2,1\n2,3,\n", "line 4: column 'weight' has no value"),
        ("i,j,weight\n1,2,-1\n", "line 2: the weight is -1"),
        ("i,j,start,end\n1,2,0,1\n1,2,3,3\n", "line 3: .*its end must come after its start"),
        ("1 2 {'weight': 3, 'kind': 1}\n", "write_weighted_edgelist"),
        (",a,b\na,0,1\nb,1,0\n", "adjacency matrix"),
    ],
)
def test_doubtful_files_are_refused(text, message, saved):
    with pytest.raises(se.StochepiError, match=f"network 'n': .*edges.txt.*{message}"):
        population(saved(text))


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (sparse.csr_array([[0, 1], [2, 0]]), {}, "not symmetric; give directed = true"),
        (sparse.csr_array([[0, np.nan], [0, 0]]), {}, r"entry \[0, 1\]: the weight is missing"),
        (sparse.csr_array((2, 3)), {}, "2 x 3"),
        (np.ones((3, 3)) - np.eye(3), {}, "adjacency matrix"),
        ({0: [1, 2], 1: [0, 2], 2: [0, 1]}, {}, "adjacency matrix or list"),
        (nx.Graph([(1, "1")]), {}, "the nodes 1 and '1' have the same id"),
        (nx.Graph([(1, 2, {"weight": 1}), (2, 3)]), {}, r"edge \(2, 3\): column 'weight' has no value"),
        (nx.Graph([(1, 2, {"minutes": 5})]), {}, 'weight = "minutes"'),
        (pd.DataFrame({"i": [1, None], "j": [2, 3]}), {}, r"row 2 \(index 1\): column 'i' has no id"),
        ([[1, 2], [1, 2, 3]], {}, "row 2 has 3 items"),
        ([[1, 2, 1, 0, 9]], {"period": 7}, "row 1: .*between 0 and the period"),
        ([[1, 2]], {"period": 7}, "only contacts with a start and an end"),
        ([[1, 2]], {"directed": "yes"}, "true or false"),
        ([[1, 2]], {"separator": ";"}, "an option for files"),
        ([[1, 2], [2, "017"]], {"people": {"id": [1, 2, 17]}}, "row 2: '017' is not in people .*'17'"),
        ({"t": [20, 40, 60], "p": list("abc"), "q": list("bca")}, {}, "which columns hold the ids"),
        (5, {}, "edges are a file's name"),
    ],
)
def test_doubtful_edges_are_refused(edges, options, message):
    with pytest.raises(se.StochepiError, match=message):
        population(edges, **options)


def test_columns_can_be_named_or_ignored(saved):
    path = saved("t,u,one,other,minutes\n1,2,a,b,5\n")
    assert rows(path, ids=["one", "other"], weight="minutes", start="t", end="u") == [("a", "b", 5, 1, 2)]
    assert rows(path, ids=["one", "other"], weight=False) == [("a", "b", 1)]
    assert rows(saved("1 2 3 4\n"), start=3, end=4) == [("1", "2", 1, 3, 4)]
    assert rows(saved("ann bob\ncy dan\n"), header_row=0) == [("ann", "bob", 1), ("cy", "dan", 1)]


def test_direction():
    one_way, both_ways = [("1", "0", 1)], [("0", "1", 1), ("1", "0", 1)]
    assert rows(nx.DiGraph([(1, 0)])) == rows(sparse.csr_array([[0, 0], [1, 0]]), directed=True) == one_way
    assert rows([[0, 1], [1, 0]], directed=True) == rows(nx.Graph([(0, 1)]), directed=True) == both_ways
    assert rows(nx.DiGraph([(1, 0), (0, 1)]), directed=False) == [("0", "1", 1)]
    assert rows(sparse.csr_array([[0, 1], [2, 0]]), directed=False) == [("0", "1", 3)]


def test_repeats_add_up_unless_every_pair_stands_both_ways():
    assert rows([[0, 1], [1, 0], [1, 2]]) == [("0", "1", 2), ("1", "2", 1)]
    assert rows([[0, 1], [1, 0], [0, 1], [1, 0]]) == [("0", "1", 2)]
    assert rows([[0, 1, 1, 0, 2], [1, 0, 1, 0, 2]]) == [("0", "1", 1, 0, 2)]
    assert rows([[0, 1, 1, 0, 2], [1, 0, 1, 0, 3]]) == [("0", "1", 1, 0, 2), ("0", "1", 1, 0, 3)]


def test_people_without_contacts_are_kept():
    with pytest.warns(se.StochepiWarning, match="row 1: 'c' is their own contact"):
        found = population([["c", "c", 1], ["b", "a", 1], ["d", "a", 0]])
    assert (found.ids.tolist(), len(found.networks["n"].structure.sources)) == (["c", "b", "a", "d"], 1)
    assert population(nx.empty_graph([(0, 1), "z"])).ids.tolist() == ["(0, 1)", "z"]
    assert population(sparse.csr_array((3, 3))).ids.tolist() == ["0", "1", "2"]


@pytest.mark.parametrize("scale", [1, -1, 2**60 + 1, 2**70 + 1])
def test_integer_ids_are_exact_and_in_order_of_appearance(scale):
    edges = [[3 * scale, scale], [2 * scale, 3 * scale]]
    assert population(edges).ids.tolist() == [str(k * scale) for k in (3, 1, 2)]


def test_layers_share_their_people():
    networks = {"a": {"edges": [["x", "y"]]}, "b": {"edges": sparse.eye_array(2, k=1), "nodes": ["z", "y"]}}
    found = declarations_of(se.Model(compartments={"S": 3}, networks=networks)).population
    second = found.networks["b"].structure
    assert (found.ids.tolist(), second.sources.tolist(), second.targets.tolist()) == (
        ["x", "y", "z"],
        [1],
        [2],
    )


def test_dates_count_from_the_start(saved):
    start, end = datetime.date(2020, 3, 2), datetime.datetime(2020, 3, 2, 12)
    frame = pd.DataFrame({"i": [1], "j": [2], "start": pd.to_datetime([start]), "end": [end]})
    path = saved("i,j,start,end\n1,2,2020-03-02,2020-03-02 12:00\n")
    assert rows(frame) == rows(path) == rows([[1, 2, 1, start, end]]) == [("1", "2", 1, 1, 1.5)]
    with pytest.raises(se.StochepiError, match=r"holds dates; give the date of time 0"):
        se.Model(compartments={"S": 2}, networks={"n": {"edges": frame}})


def test_the_users_arrays_are_left_alone():
    matrix = sparse.coo_array(([1.0, 2.0], ([1, 0], [2, 1])), shape=(3, 3))
    found = population(matrix).networks["n"].structure
    matrix.data[:] = 9
    assert (found.weights.tolist(), matrix.row.tolist()) == ([2, 1], [1, 0])


@pytest.mark.skipif(not HOSPITAL.exists(), reason="needs the published data")
def test_hospital_contacts():
    found = population(HOSPITAL, weight=False)
    edges = found.networks["n"].structure
    assert (len(found.ids), len(edges.sources), edges.weights.sum()) == (75, 1139, 32424)
