import itertools
import threading

import pytest

import loopy_dist as ld
from loopy_dist.errors import InputError
from tests.io.support import edges_of

PATH = {(1, 2): 1, (2, 3): 1}
WEIGHTED = {(1, 2): 0.5, (2, 3): 2}
NAMED = {("a", "b"): 1, ("b", "c"): 1}
NAMED_WEIGHTED = {("a", "b"): 0.5, ("b", "c"): 2}
SNAP = "# Directed graph (each unordered pair of nodes is saved once): x.txt\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2\n2 3", PATH),
        ("  1   2 \r\n\r\n   \n2\t3\r\n\x1a", PATH),
        ("1\t\t2\n2\t3\n", PATH),
        ("1|2\r2|3\r", PATH),
        ("1, 2\n2, 3,\n,,\n", PATH),
        ("1,2 # first\n#5,6\n2,3\n", PATH),
        ("1 2 # first\n% 7 8\n2 3\n", PATH),
        ('"1";"2"\n"2";"3"\n', PATH),
        ("1,2.0\n2,3.0\n", PATH),
        ("01 02\n02 03\n", PATH),
        ("1 2 {}\n2 3 {}\n", PATH),
        ("foo bar\n1 2\n2 3\n", PATH),
        ("My small network\n1 2\n2 3\n", PATH),
        ("sep=;\n1;2\n2;3\n", PATH),
        (",0,1\n0,1,2\n1,2,3\n2,3,2\n", PATH),
        ("source,target,year\n1,2,1999\n2,3,2001\n", PATH),
        ("# source, target, time\n1,2,5\n2,3,6\n", PATH),
        (SNAP + "# Nodes: 3 Edges: 4\n# FromNodeId\tToNodeId\n1\t2\n2\t1\n2\t3\n3\t2\n", PATH),
        ("1 2 1\n2 3 1\n1 3 0\n", PATH),
        ("1 2 0.5\n2 1 0.5\n2 3 2\n", WEIGHTED),
        ("1 2 0,5\n2 3 2,0\n", WEIGHTED),
        ("1;2;0,5\n2;3;2\n", WEIGHTED),
        ("1|2|0,5\n2|3|2,0\n", WEIGHTED),
        ("A title,,\n,,\n1,2,.5\n2,3,2\n", WEIGHTED),
        ('1,2,"0,5"\n2,3,2\n', WEIGHTED),
        ("1 2 5D-1\n2 3 +2.\n", WEIGHTED),
        ("1.000e+00 2.000e+00 5.000e-01\n2.000e+00 3.000e+00 2.000e+00\n", WEIGHTED),
        ("# w i j\n0.5 1 2\n2 2 3\n", WEIGHTED),
        ("i j value\n1 2 .5\n2 3 2\n", WEIGHTED),
        ("row,col,data\n1,2,.5\n2,3,2\n", WEIGHTED),
        ('"V1" "V2" "V3"\n"1" 1 2 0.5\n"2" 2 3 2\n', WEIGHTED),
        ("% sym posweighted\n% 2 3 3\n1 2 0.5 1247658439\n2 3 2 1247658440\n", WEIGHTED),
        ("1 2 {'weight': np.float64(0.5)}\n2 3 {'a': 'x, y', 'weight': 2}\n", WEIGHTED),
        (
            "Source,Target,Type,Id,Label,Weight\n1,2,Undirected,0,,.5\n2,3,Undirected,1,,2\n",
            WEIGHTED,
        ),
        ("Source\tTarget\tLabel\tWeight\n1\t2\t\t.5\n2\t3\t\t2\n", WEIGHTED),
        ("Edge weight;TO;From;\n0,5;2;1;0\n2;3;2;1\n", WEIGHTED),
        ("a b\nb c\n", NAMED),
        ("sep=;\na;b\nb;c\n", NAMED),
        ("from to\na b\nb c\n", NAMED),
        ("protein1 protein2\na b\nb c\n", NAMED),
        ("0,1\na,b\nb,c\n", NAMED),
        ("from_user,to_user\na,b\nb,c\n", NAMED),
        ("Source Airport\tDestination Airport\na\tb\nb\tc\n", NAMED),
        ("parent,child\na,b\nb,c\n", NAMED),
        ("source,target,from,to\na,b,1999,2001\nb,c,2000,2002\n", NAMED),
        ("source,target,type,from\na,b,x,1999\nb,c,x,2000\n", NAMED),
        ("source,from,to\nsurvey,a,b\nsurvey,b,c\n", NAMED),
        ("source_label,target_label,source,target\nx,y,a,b\ny,z,b,c\n", NAMED),
        ("node1,node2,start,end\na,b,10,20\nb,c,30,40\n", NAMED),
        ("1e+05 1.2e+07\n", {(100_000, 12_000_000): 1}),
        (
            "5 7\nab cd\ncd ef\nef gh\n",
            dict.fromkeys([("5", "7"), ("ab", "cd"), ("cd", "ef"), ("ef", "gh")], 1),
        ),
        ("(0, 0),(0, 1)\n", {("(0, 0)", "(0, 1)"): 1}),
        ('"a" , "b"\n"b" ,"c" \n', NAMED),
        ("1 2 1 1247658439\n2 3 1 1247658440\n", PATH),
        ("Friends,,\nExported,today,\n\n,source,target\n7,a,b\n3,b,c\n", NAMED),
        ("a b 0,5\nb c 2,0\n", NAMED_WEIGHTED),
        ("A title\nleft,right,weight\na,b,.5\nb,c,2\n", NAMED_WEIGHTED),
        ("id,gene_a,gene_b,weight\n7,a,b,.5\n9,b,c,2\n", NAMED_WEIGHTED),
        ("node1 node2\nnode3 node4\n", {("node1", "node2"): 1, ("node3", "node4"): 1}),
        ("NA,null\nnan,=1+1\n", {("NA", "null"): 1, ("=1+1", "nan"): 1}),
        ("1,2,5E-1 # first\n2,3,2e0 # second\n", WEIGHTED),
        ("a,9 Elm # 1\na,9 Elm # 2\n", {("9 Elm # 1", "a"): 1, ("9 Elm # 2", "a"): 1}),
        ("Gate 1,Gate 2\n", {("Gate 1", "Gate 2"): 1}),
        ('"Lee, A" "O""B"\n', {("Lee, A", 'O"B'): 1}),
        ('"a\nb",5" disk\n', {('5" disk', "a\nb"): 1}),
        ("(0, 0) (0, 1) {}\n", {("(0, 0)", "(0, 1)"): 1}),
        ("sp|P1|A sp|P2|B\n", {("sp|P1|A", "sp|P2|B"): 1}),
        ("source,target\n#x,y\nz,y\n", {("#x", "y"): 1, ("y", "z"): 1}),
        ("é a\ne\u0301 b\n", {("a", "é"): 1, ("b", "é"): 1}),
        ("// edges\na b\nb c\n", NAMED),
        ('"V1","V2"\n"a","b"\n"b","c"\n', NAMED),
        ("u,v\nAnn,Bob\n", {("Ann", "Bob"): 1}),
        ("u v\nw x\n", {("u", "v"): 1, ("w", "x"): 1}),
        ("v1 v2\nv3 v4\n", {("v1", "v2"): 1, ("v3", "v4"): 1}),
        ('"x" "y"\n"1" "a" "b"\n"7" "b" "c"\n', NAMED),
        (" x y\n0 1 2\n4 2 3\n", PATH),
        ("My network\n1 2 .5\n2 3 2\n", WEIGHTED),
        (",Unnamed: 0,x,y,weight\n0,0,1,2,.5\n1,1,2,3,2\n", WEIGHTED),
        ("time,who,whom\n20,1,2\n20,2,3\n", PATH),
        ('"i","j","x"\n1,2,3\n', {(1, 2): 3}),
        ("Var1,Var2,Freq,\na,b,3,\nb,c,0,\n", {("a", "b"): 3}),
        ("count,from,to\n3,a,b\n", {("a", "b"): 3}),
        ("from,to,year,count\na,b,1999,3\n", {("a", "b"): 3}),
        ("source,target,0\na,b,3\n", {("a", "b"): 3}),
        ("# i j H(i,j)\n1 2 3\n", {(1, 2): 3}),
        ("i,j,value (eV)\n1,2,3\n", {(1, 2): 3}),
        ("Von;Nach;Gewicht\na;b;0,5\nb;c;2\n", NAMED_WEIGHTED),
        ("1;2;0.500\n2;3;2\n", WEIGHTED),
        ("1 2 \u22124.5\n", {(1, 2): -4.5}),
        ("user, item, weight\nann, 7, 0.5\nbob, 7, 2\n", {("7", "ann"): 0.5, ("7", "bob"): 2}),
        ("07 7\n", {("07", "7"): 1}),
        ("-1 0\n", {(-1, 0): 1}),
        (f"1 {2**63}\n1 {2**63 - 1}\n", {(1, 2**63): 1, (1, 2**63 - 1): 1}),
        ("% bip unweighted\n1 1\n2 1\n", {("left:1", "right:1"): 1, ("left:2", "right:1"): 1}),
    ],
)
def test_dialects(read, text, expected):
    assert edges_of(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("```\n1 2\n2 3\n```\n", "line 4: expected 2 fields"),
        ("\x1b[32m1\x1b[0m 2\n2 3\n", "line 1: an escape code"),
        ("é a\n".encode() + "é b\n".encode("latin-1"), "line 1: .*another encoding"),
        ("0,a,b\n1,b,c\n", r"pass columns=\(2, 3\).*\n  '0', 'a', 'b'\n  '1', 'b', 'c'"),
        ("#x #y\nz #y\n", "line 1: '#x' may start a comment"),
        ("x,y\n# 1 fan,y\nz,y\n", "line 2: '# 1 fan' may start a comment"),
        ("# nothing\n", "empty"),
        ("from,to,km\n1,2,.5\n", "ambiguous whether the column 'km'"),
        ("My small network\n1 2 3\n2 3 4\n", "ambiguous whether the column 'network'"),
        ("source,target\n", "empty"),
        ("1 2\n2 3\n3", "line 3: expected 2 fields but found 1"),
        ("1 2 1\n\n2 3\n3 4 1\n", "line 3: .*ragged"),
        ("a b\nb c 2\nc d 3\n", "line 1: .*ragged"),
        ("x y\nb c 2\nc d 3\n", "line 1: .*ragged"),
        ("A b,C d\nE f,G h,x\nI j,K l\n", "line 2: .*ragged"),
        ('a,b\n"c,d\ne,f\n', "line 2: a quote is never closed"),
        ('"a\nb",c,1\nc,d,x\n', "line 3: the weight 'x'"),
        ("1 2 1\n2 3 nan\n", "line 2: .*NaN"),
        ("a b n/a\nc d 1\nd e 1\n", "line 1: the weight 'n/a'"),
        ("1 2 1e999\n", "line 1: .*infinite"),
        ("1 2 1_0\n", "line 1: .*not a plain number"),
        ("1 2 (1+2j)\n", "line 1: .*complex"),
        ("1,2,1\n2,3,\n", "line 2: the weight is missing"),
        ("1,2\n,3\n", "line 2: a node's label is missing"),
        ("1 2\nnan 3\n", "line 2: 'nan' stands where"),
        ("1,2\n#REF!,3\n", "line 2: '#REF!' stands where"),
        ("1,2\n1.23457E+15,3\n", "line 2: .*rounded"),
        ("1 2\n1.23457e+06 3\n", "line 2: .*rounded"),
        ("1 2\n1.234567890123456768e+18 3\n", "line 2: .*rounded"),
        ("| source | target |\n|---|---|\n| 1 | 2 |\n", "line 2: .*rule"),
        ("source target\n------ ------\na b\n", "line 2: .*rule"),
        ("['a', 'b']\n['b', 'c']\n", "line 1: .*punctuation"),
        ("a: b\nb: c\n", "line 1: .*punctuation"),
        ("source,target,directed\n1,2,False\n2,3,True\n", "line 3: .*directed"),
        ("source,target,weight,weight\n1,2,3,4\n", "several columns"),
        ("1\t2\t1,234\n", "line 1: the comma .* is ambiguous"),
        ("1;2;1,5\n2;3;1.200\n", "line 1: the comma .* is ambiguous"),
        ("1,2,0,5\n2,3,1,25\n", "line 1: .*ambiguous.*decimal comma"),
        ("0.5 1 2\n0.25 2 3\n", r"line 1: .*columns=\(2, 3\)"),
        ("0.5 1\n0.25 2\n", "line 1: the node '0.5' is a fraction"),
        ("Ann Lee Bob Ray\n", "line 1: .*ambiguous"),
        ("Ann Lee E1 {}\n", "line 1: "),
        ("1 2 {'weight': 1\n", "line 1: "),
        ("a b\n#c d\n", "line 2: '#c' may start a comment"),
        ("from,to\n1,2\nfrom,to\n2,3\n", "line 3: the header is repeated"),
        ("4 5\n1 2\n2 3\n3 4\n4 1\n1 3\n", "line 1: '4 5' is ambiguous"),
        ("0,1,2\n1,1,3\n2,2,3\n3,3,4\n4,4,1\n", "may be an index"),
        ("4 4 9\n1 2 .5\n2 3 .5\n3 4 .5\n", "line 1: .*truncated"),
        ("a\tb\tweight\n-\t-\tkg\n1\t2\t3\n2\t3\t4\n", "line 2: "),
        ("% sym unweighted\n% 3 3 3\n1 2\n2 3\n", "line 2: .*truncated"),
        ("# Nodes: 3 Edges: 3\n1 2\n2 3\n", "line 1: .*truncated"),
        ("% asym unweighted\n1 2\n", "line 2: .*directed.*symmetrize"),
        (SNAP + "1 2\n", "line 2: .*directed.*symmetrize"),
        ("Source,Target,Type\n1,2,Undirected\n2,3,Directed\n", "line 3: .*directed"),
        ("1 2 1\n2 3 1\n# c\n2 1 3\n", "line 4: .*3.0, but 1.0 on .*line 1.*duplicates"),
        ("1;2;950\n2;3;1.200\n", "line 2: the point .* is ambiguous"),
        ("i j re im\n1 2 .5 .5\n", "line 2: the matrix is complex and not Hermitian"),
        ("# weight a b\n5 1 2\n", "line 1: 'weight a b' is ambiguous"),
        ("# a b year weight\n1 2 1999 5\n", "line 1: 'a b year weight' is ambiguous"),
        ("Id,Label\n1,a\n2,b\n", "table of nodes"),
        ("1,a\n2,b\nsource,target\n1,2\n", "line 3: a second table"),
        ("node1,node2,from,to\na,b,1999,2001\n", "unclear which"),
        ("person,friend,start,end\na,b,10,20\n", "unclear which"),
        ("city,other,x1,y1,x2,y2\na,b,1,2,3,4\n", "unclear which"),
        ("id,x,y,weight\n2,1,2,1\n5,2,3,1\n", "unclear which"),
        ("Nodes: 3\nEdges: 2\n1 2\n2 3\n", "line 1: 'Nodes:' starts a title"),
        ("Survey 2019\n1 2\n2 3\n3 1\n", "line 1: 'Survey 2019' is ambiguous"),
        ("1 2,\n2 3,\n", "line 1: .*punctuation"),
        ("[1, 2]\n[2, 3]\n", "line 1: .*punctuation"),
        ("  (1,2)   4\n  (2,1)   4\n", "sparse matrix as printed"),
        (",e,f,g\na,1,0,1\nb,0,1,1\n", "labelled matrix"),
        ("1 2\n2\x003\n", "line 2: a NUL"),
        (
            "source,target,weight\nann\0,bob,0.5\nbob,cy,2\ncy,dee,1.25\ndee,ann,3\n",
            "line 2: a NUL",
        ),
    ],
)
def test_refusals_name_the_file_the_line_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"graph.txt.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1 2 1\n2 1 3\n1 2 2\n", {"duplicates": "sum"}, {(1, 2): 6}),
        ("1 2 1\n2 1 3\n1 2 2\n", {"duplicates": "max"}, {(1, 2): 3}),
        ("2 1 2\n1 2 3\n1 2 1\n", {"duplicates": "first"}, {(1, 2): 2}),
        ("1 2\n2 1\n1 1\n1 1\n", {"duplicates": "sum"}, {(1, 2): 2, (1, 1): 2}),
        ("1 2 1\n2 1 3\n2 3 nan\n", {"weight": None}, PATH),
        ("1 2 1\n2 1 3\n2 3 2\n", {"symmetrize": "max"}, {(1, 2): 3, (2, 3): 2}),
        ("1 2 1\n2 1 3\n2 3 2\n", {"symmetrize": "mean"}, {(1, 2): 2, (2, 3): 1}),
        ("1 2 1\n2 1 3\n2 3 2\n", {"symmetrize": "sum"}, {(1, 2): 4, (2, 3): 2}),
        ("from,to,weight,km\n1,2,7,.5\n2,3,7,2\n", {"weight": "KM"}, WEIGHTED),
        ("1 2 7 .5\n2 3 7 2\n", {"weight": 4}, WEIGHTED),
        ("1 2 {'km': .5}\n2 3 {'km': 2}\n", {"weight": "km"}, WEIGHTED),
        ("20 1 2\n40 2 3\n", {"columns": ("2", 3)}, PATH),
        ("when,who,whom\nx,a,b\ny,b,c\n", {"columns": ["who", "whom"]}, NAMED),
        ("left right\na b\nb c\n", {"header": True}, NAMED),
        ("3\n1 2\n2 3\n", {"header": True}, PATH),
        ("from to\n", {"header": False}, {("from", "to"): 1}),
        ("# weight a b\n.5 1 2\n2 2 3\n", {"header": True}, WEIGHTED),
        ("# a b year weight\n1 2 1999 .5\n2 3 1999 2\n", {"header": True}, WEIGHTED),
        ("# a b year weight\n1 2 1999 .5\n2 3 1999 2\n", {"weight": "weight"}, WEIGHTED),
        ("# my list of weights\n1 2 .5 1999\n2 3 2 1999\n", {"header": False}, WEIGHTED),
        ("i j re im\n1 2 .5 0\n2 3 2 0\n", {"weight": "re"}, WEIGHTED),
        ("0.5 1.5\n", {"format": "edgelist"}, {("0.5", "1.5"): 1}),
    ],
)
def test_options(read, text, options, expected):
    assert edges_of(read(text, **options)) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "km"}, "'km', but .* 'from', 'to', 'w'"),
        ({"weight": 1}, "holds nodes"),
        ({"columns": (1, 9)}, "column 9"),
        ({"columns": (1, "from")}, "two different"),
        ({"variable": "A"}, "does not apply"),
    ],
)
def test_options_that_do_not_fit_the_file(read, options, message):
    with pytest.raises(InputError, match=message):
        read("from,to,w\n1,2,3\n", **options)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1 2\n2 1\n1 2\n", "edge list, 2 nodes, 1 edge, unweighted; 2 repeated entries merged"),
        ("1 1\n1 1\n2 2\n1 2\n", "2 self-loops, unweighted; 1 repeated entry merged"),
        ("1 2 3\n1 1 2\n", "1 self-loop, weighted"),
        ("from,to,score\n1,2,3\n", "unweighted; the numbers in 'score' are not used"),
        ("block,hash,from,to\n7,x,a,b\n", "the nodes are in 'from', 'to'"),
        ("from,to,km,count\n1,2,.5,3\n", " weighted; the numbers in 'km' are not used"),
        ("1 2\n2 3\n3 4x\n", "line 3: '4x' is read as a node"),
        ("Ann Bob\nann Cy\n", "'ann' and 'Ann' are read as different nodes"),
        ("left right\na b\nb c\nc a\n", "line 1 is read as an edge between 'left' and 'right'"),
        ("0,1\n" + "1,2\n" * 10, "line 1 is read as an edge between '0' and '1'"),
        ("0,1,2\n0,5,3\n5,x,1\n", "header=True skips it"),
        ("101 102\n102 103\n103 1", "the last line has no line end"),
        ("*Vertices 3\n*Edges\n1 2 .5\n2 3\n", "the weight is missing on 1 of the edges"),
        ("1 2 {}\n2 3 {'weight': 2}\n", "'weight' is missing on 1 of the edges"),
        ("# Nodes: 3 Edges: 1\n10 20\n", "declares 3 nodes, but only those with edges"),
        ("1 2 1082040961\n2 3 1082155839\n", "look like times"),
    ],
)
def test_one_line_says_what_was_read(read, capsys, text, said):
    read(text)  # any note about compiling comes now
    capsys.readouterr()
    read(text)
    output = capsys.readouterr()
    assert said in output.err and output.err.count("\n") == 1 and output.out == ""


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [("Type", "Directed", "line 202: .*directed"), ("count", "3", "line 2: the weight is missing")],
)
def test_a_column_that_starts_empty_is_not_passed_over(read, name, cell, message):
    with pytest.raises(InputError, match=message):
        read(f"source,target,{name}\n" + "1,2,\n" * 200 + f"2,3,{cell}\n")


def test_integers_of_every_length(read):
    ids = [0, *(int(("9071856342" * 3)[:length]) for length in range(1, 23))]
    for separator in " ,;\t|":
        text = "".join(f"{a}{separator}{b}\n" for a, b in itertools.pairwise(ids))
        assert read(text).nodes.tolist() == ids
    assert read("1/ 2:\n3é 4\n5 6\n", header=False).nodes.tolist() == ["1/", "2:", "3é", *"456"]


def test_order_of_rows(read):
    assert read(f"{10**18} 7\n7 10\n").nodes.tolist() == [7, 10, 10**18]
    assert read("z 7\n7 a\n").nodes.tolist() == ["z", "7", "a"]


def test_declared_and_zero_weight_nodes_are_kept(read):
    assert read("% sym unweighted\n% 1 4 4\n1 3\n").nodes.tolist() == [1, 2, 3, 4]
    assert read("% bip unweighted\n% 1 2 3\n1 3\n").matrix.shape == (5, 5)
    assert read("# Nodes: 4 Edges: 1\n0 2\n").nodes.tolist() == [0, 1, 2, 3]
    assert read("1 2 1\n2 3 0\n").nodes.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    graph = read("source;target\r\nZoë;Šárka\r\n".encode(encoding))
    assert edges_of(graph) == {("Zoë", "Šárka"): 1}


def test_a_refusal_leaves_no_thread_for_the_garbage_collector_to_join(read):
    before = set(threading.enumerate())
    with pytest.raises(InputError) as refusal:  # which keeps the reader's frames alive
        read("1 2 1\n2 3 1\n3 4 x\n")
    assert "line 3" in str(refusal.value)
    new = set(threading.enumerate()) - before
    assert not [thread for thread in new if thread.name.startswith("ThreadPoolExecutor")]


@pytest.mark.parametrize(("separator", "in_labels"), ["|,", ",;"])
def test_a_stated_separator_is_not_guessed_again(separator, in_labels, tmp_path):
    labels = [f"{letter}{in_labels}{number}" for number, letter in enumerate("abcd", 1)]
    rows = [separator.join(labels[first : first + 2]) for first in range(3)]
    (tmp_path / "edges.csv").write_text("\n".join([f"sep={separator}", *rows, ""]))
    assert ld.read_graph(tmp_path / "edges.csv").nodes.tolist() == labels
