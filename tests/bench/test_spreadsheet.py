import pytest

from kndb_bench.claims.custom import load_csv, lookalikes
from kndb_bench.claims.dataset import Claim, Kind
from kndb_bench.claims.public import load_public
from kndb_harness.errors import InputError

HEADER = "item,source,value,kind,truth,confidence\n"
PLAIN = HEADER + '007,Zoë,"Ng, A.",MEASURED,"Ng, A.",0.75\n007,bot,Ångström,INFERRED,,\n'
CLAIMS = [Claim("007", "Zoë", "Ng, A.", Kind.MEASURED, 0.75), Claim("007", "bot", "Ångström", Kind.INFERRED)]
SEMICOLONS = (
    "Kind; Item; Source; Value; Truth; Confidence; notes\n"
    "measured; 007; Zoë; Ng, A.; Ng, A.; 0,75; checked\n"
    "Inferred; 007; bot; Ångström\n"
)


def load(tmp_path, content, name="claims.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_csv(path)


SAVED_AS = {
    "plain": PLAIN,
    "bom-crlf": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "bare-cr": PLAIN.replace("\n", "\r").rstrip(),
    "utf-16-tabs": SEMICOLONS.replace("; ", "\t").encode("utf-16"),
    "semicolons": SEMICOLONS,
    "separator-line": "sep=;\n" + SEMICOLONS,
    "title-and-empty-rows": "Claims, week 3,,,,\n\n" + PLAIN + ",,,,,\n\n",
    "percent": PLAIN.replace("0.75", "75%"),
    "decomposed": PLAIN.replace("ë", "e\u0308"),
    "header-twice": PLAIN + HEADER,
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_however_it_was_saved_the_claims_are_the_same(tmp_path, content):
    dataset = load(tmp_path, content)
    assert (dataset.claims, dataset.truth) == (CLAIMS, {"007": "Ng, A."})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        (HEADER, "no rows"),
        (PLAIN.replace("kind", "tier"), "missing: kind"),
        (PLAIN.replace("confidence", "Item"), "line 1: the column 'item' appears twice"),
        (PLAIN.encode("cp1252"), "line 2: .*UTF-8"),
        (PLAIN.replace("INFERRED", "GUESSED"), "line 3: the kind 'GUESSED'"),
        (PLAIN.replace("bot", ""), "line 3: the source is empty"),
        (PLAIN.replace("bot", "b" * 501), "line 3: the source is longer"),
        (PLAIN.replace("0.75", "75"), "line 2: the confidence '75'"),
        (PLAIN.replace("0.75", "nan"), "line 2: the confidence 'nan'"),
        (PLAIN.replace("0.75", "0,75"), "line 2: 7 cells under a header of 6"),
        (PLAIN.replace("bot", '"bot'), "line 3: .*quotes"),
        (PLAIN.replace("INFERRED,", "INFERRED,Li"), "line 3: the truth of '007' is 'Li' here"),
        (HEADER + "1,a,x,MEASURED,,\n", "nothing to score"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


def test_near_duplicates_are_kept_apart_with_a_warning(tmp_path):
    assert not list(lookalikes(load(tmp_path, PLAIN)))
    dataset = load(tmp_path, PLAIN + "007,BOT,ångström.,INFERRED,,")
    assert list(lookalikes(dataset)) == [
        "claims.csv: 'bot' and 'BOT' count as different sources.",
        "claims.csv: 'Ångström' and 'ångström.' count as different values.",
    ]


def test_a_workbook_is_named_as_one(tmp_path):
    with pytest.raises(InputError, match="save the sheet as CSV"):
        load(tmp_path, b"PK\x03\x04\0\0", "claims.XLSX")


def test_a_data_folder_says_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match="expected bookauthor/"):
        load_public(tmp_path)
    (tmp_path / "book.txt").write_text('Shop\t12X\tA "title\tNg, A.\r\nShop\t34\tUntitled\t')
    with pytest.raises(InputError, match=r"book_golden\.txt"):
        load_public(tmp_path)
    (tmp_path / "book_golden.txt").write_text("12X\tng, a; \n\n34\tli, b; ")
    (books,) = load_public(tmp_path)
    assert books.claims == [Claim("12X", "Shop", "Ng, A.", Kind.MEASURED)]
    assert books.precision({"12X": "A. Ng and others"}) == 0.5
