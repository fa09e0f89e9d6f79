"""YAML reads as PyYAML would read it, within a limit on what its aliases repeat."""

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache._documents import read_document
from hubcache._yaml import MOST_REPEATED_VALUES, parse_yaml
from hubcache.topologies import Cluster, load_cluster
from hubcache.topologies._files import cluster_yaml


@pytest.fixture(params=["libyaml", "Python"])
def read(request, tmp_path, monkeypatch):
    if request.param == "Python":
        monkeypatch.setattr(yaml, "__with_libyaml__", False)

    def write_and_read(text):
        (tmp_path / "a.yaml").write_text(text, encoding="utf-8")
        return read_document(tmp_path / "a.yaml")

    return write_and_read


def layers(first, form, count=12):
    """Each layer repeats the one before it nine times."""
    lines = (f"l{n + 1}: &l{n + 1} " + form % ", ".join([f"*l{n}"] * 9) for n in range(count))
    return "\n".join([f"l0: &l0 {first}", *lines])


@pytest.mark.parametrize(
    "text",
    [
        layers("x", "[%s]"),
        layers("[]", "[%s]"),
        layers("{a: b}", "{<<: [%s]}"),
        layers("x" * 50_000, "[%s]", 4),
    ],
    ids=["lists", "empty lists", "merge keys", "long text"],
)
def test_aliases_that_expand_past_the_limit_are_refused(read, text):
    with pytest.raises(InputError, match=r"line \d+: its aliases .* more than 1,000,000 values"):
        read(text)


def test_the_limit_counts_only_what_aliases_repeat():
    def repeated(times):
        return f"- &a [{'x,' * 999}]\n" + "- *a\n" * times

    assert len(parse_yaml(repeated(MOST_REPEATED_VALUES // 1000))) == 1001
    with pytest.raises(yaml.YAMLError, match="the limit"):
        parse_yaml(repeated(MOST_REPEATED_VALUES // 1000 + 1))


def test_anchors_and_merge_keys_mean_what_they_do_in_pyyaml(read):
    text = """
        a: &a {x: one, y: two}
        b: &b {<<: *a, y: three, z: &word four}
        c: {w: *word, <<: [*b, *a, {v: five}], x: ~}
        d: {"<<": *a, n: !!int 3, s: !!str null, q: 'null'}
    """
    assert read(text) == yaml.safe_load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: &a [*a]", "line 1: the alias 'a' is inside its own anchor"),
        ("a: b\nc: *d", "line 2: found undefined alias 'd'"),
        ("a: &x b\nc: &x d", "line 2: the anchor 'x' appears twice"),
        ("a: {<<: b}", "mappings for merging"),
        ("a: b\n---\nc: d", "line 2: .*found another document"),
        ("{[a]: b}", "unhashable key"),
        ("a: !!int x", "'x' is not a valid !!int"),
        ("a: !include b", "the tag '!include'"),
        ("a: !!python/object:os.stat {}", "the tag"),
        ("a: @b", "line 1: found character '@' that cannot start any token"),
        ("a: [b\nc: d", "line 2: expected ',' or ']', but got ':'"),
        pytest.param("a: " + "[" * 100_000, "nested too deeply", id="brackets"),
        pytest.param(
            "- &a0 x\n" + "".join(f"- &a{n + 1} [*a{n}]\n" for n in range(200)),
            "nested too deeply",
            id="a chain of aliases",
        ),
    ],
)
def test_mistakes_are_named_alike_with_either_parser(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text", ["```yaml\na: //b\n```\n", '// saved today\n{\n  // a remark\n  "a": "//b"}']
)
def test_a_markdown_fence_and_comment_lines_in_json_are_passed_over(read, text):
    assert read(text) == {"a": "//b"}


words = st.text(max_size=6) | st.sampled_from(["null", "~", "<<", "no", "010", "a: b", "-", "1e3"])
leaves = st.none() | words
trees = st.dictionaries(words, leaves | st.lists(leaves, max_size=3), max_size=3)


@settings(max_examples=50)
@given(trees, st.booleans())
def test_what_pyyaml_writes_reads_back(tree, flow):
    data = [tree, tree]  # The second becomes an alias.
    assert parse_yaml(yaml.safe_dump(data, default_flow_style=flow)) == data


@settings(max_examples=60)
@given(words.filter(str.strip), st.floats(0, 1e9))
def test_a_written_cluster_keeps_a_line_for_each_entry_and_its_types_in_any_reader(name, number):
    sites = [{"name": f"{name}x"}, {"name": name}]
    link = {"from": f"{name}x", "to": name, "delay_ms": number, "directed": True}
    cluster = Cluster.model_validate({"hub": f"{name}x", "sites": sites, "links": [link]})
    text = cluster_yaml(cluster)
    assert text.count("\n") == 7
    assert Cluster.model_validate(parse_yaml(text)) == cluster
    (typed,) = yaml.safe_load(text)["links"]
    assert (typed["to"], typed["delay_ms"]) == (cluster.sites[1].name, number)


def test_the_sample_of_nested_aliases_is_refused(shared_data):
    with pytest.raises(InputError, match="aliases"):
        load_cluster(shared_data / "inputs" / "yaml-aliases.yaml")
