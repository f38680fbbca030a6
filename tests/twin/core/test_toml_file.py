import pytest

from heatlab import InputError
from heatlab.scenarios.schema.files import changed, from_flags, load_scenario
from heatlab.twin.core.toml import parsed

KEY = "a" + ".a" * 100_000
PAST_A_LIMIT = {
    "dotted key": (f"days = 1\n{KEY} = 1", "line 2: a key has at most 32 parts"),
    "table": (f"[{KEY}]", "at most 32 parts"),
    "quoted key": ('"a"' + ' . "a=#"' * 50_000 + " = 1", "at most 32 parts"),
    "inline table": (f"a = {{{KEY} = 1}}", "at most 32 parts"),
    "nested lists": ("a = " + "[" * 300 + "]" * 300, "nested too deeply"),
    "long list": ("a = [" + "1," * 400_000 + "]", "too many keys and values"),
    "huge number": ("days = 0x" + "f" * 100_000, "more than 38 digits"),
    "unknown keys": ("".join(f"k{n} = 1\n" for n in range(5000)), "and 4,970 more"),
    "long name": ("days" * 50_000 + " = 1", "unknown key"),
}


@pytest.mark.parametrize("kind", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_in_a_few_lines(tmp_path, kind):
    text, cause = PAST_A_LIMIT[kind]
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=rf"s\.toml: .*{cause}") as refusal:
        load_scenario(tmp_path / "s.toml")
    assert len(str(refusal.value)) < 20_000


@pytest.mark.parametrize("flag", [f"{KEY}=1", f"room={{{KEY} = 1}}"], ids=["key", "value"])
def test_so_is_a_flag(flag):
    with pytest.raises(InputError, match="at most 32 parts"):
        changed({}, from_flags([flag]))


def test_dots_in_texts_comments_and_numbers_are_no_parts_of_a_key():
    dots = "." * 50
    text = f"""# {dots}
a = "\\"{dots}" # it's {dots}
b = '{dots}'
c = '''it's
{dots}''''
d = \"""{dots}""
{dots}\"""
e = [{"1.5, " * 50}]
"""
    assert [*parsed(text)] == [*"abcde"]
    assert from_flags([f"title={dots}"]) == {"title": dots}
