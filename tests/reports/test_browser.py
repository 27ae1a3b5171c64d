"""The page as a reader meets it, in the system's Chromium."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from kndb_reports.files import write_reports

PHONE = {"width": 360, "height": 740}
OPEN_EVERYTHING = "document.querySelectorAll('details').forEach(details => details.open = true)"
LOWEST_CONTRAST = """() => {
  const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const luminance = (colour) => channels(colour).slice(0, 3)
    .map((c) => (c /= 255) <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4)
    .reduce((sum, c, index) => sum + c * [0.2126, 0.7152, 0.0722][index], 0.05);
  const behind = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return channels(colour)[3] === 0 ? behind(element.parentElement) : colour;
  };
  return Math.min(...[...document.querySelectorAll("body *:not(svg *, script)")]
    .filter((element) => [...element.childNodes].some((node) => node.nodeType === 3 && node.data.trim()))
    .map((element) => luminance(getComputedStyle(element).color) / luminance(behind(element)))
    .map((ratio) => Math.max(ratio, 1 / ratio)));
}"""


@pytest.fixture(scope="module")
def browser():
    names = [os.environ["KNDB_CHROMIUM"]] if os.environ.get("KNDB_CHROMIUM") else []
    program = next(filter(None, map(shutil.which, names or ["chromium", "chromium-browser"])), None)
    if program is None and names:
        pytest.fail(f"KNDB_CHROMIUM is {names[0]!r}, which is not a program")
    if program is None:
        give_up = pytest.fail if os.environ.get("KNDB_REQUIRE_BROWSER") == "1" else pytest.skip
        give_up("no Chromium on PATH: install it, or set KNDB_CHROMIUM to its path")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report. The test also fails on a script error, a CSP violation or any second request."""
    pages, problems = [], []

    def open_report(results, **options):
        url = write_reports(results, tmp_path).as_uri()
        page = browser.new_page(offline=True, **options)
        pages.append(page)
        page.on("pageerror", problems.append)
        page.on("console", lambda message: problems.append(message.text))
        page.on("request", lambda request: request.url == url or problems.append(request.url))
        page.goto(url)
        return page

    yield open_report
    for page in pages:
        page.close()
    assert problems == []


def test_first_screen_says_whether_it_held_and_leads_to_what_is_new(visit, nightly):
    page = visit(nightly)
    expect(page.get_by_role("heading", name="hardened did not hold", exact=True)).to_be_in_viewport()
    link = page.locator("#news").get_by_role("link", name=nightly.findings[0].title)
    expect(link).to_be_in_viewport()

    page.locator("#findings").get_by_label("Search").fill("nothing has this")
    link.click()
    expect(page.locator("#finding-f0001 pre").first).to_be_in_viewport()


def test_a_script_in_any_value_stays_text_even_without_the_policy(visit, awkward):
    page = visit(awkward, bypass_csp=True)
    assert page.evaluate("[window.ran, document.scripts.length, document.images.length]") == [None, 1, 0]
    page.locator("#news a").first.click()
    expect(page.locator(".finding[open] pre").first).to_contain_text("<script>window.ran=1</script>")
    expect(page.locator(".finding[open] .copy")).to_have_count(0)


def test_matrix_filters_by_role_verdict_and_text(visit, nightly):
    page = visit(nightly)
    shown = page.locator("#matrix tr.item:visible th code")
    page.locator("#matrix [name=verdict]").select_option("escaped")
    expect(shown).to_have_text(["copy_0", "copy_1"])
    page.locator("#matrix [name=role]").select_option("kndb_operator")
    expect(shown).to_have_text(["copy_1"])
    page.locator("#matrix [name=column]").select_option(label="heap")
    expect(shown).to_have_count(7)
    page.locator("#matrix [name=text]").fill("RACES")
    expect(shown).to_have_text(["races_1"])
    expect(page.locator("#matrix output")).to_have_text("1 of 21 attacks match")


def test_a_cell_opens_and_closes_by_keyboard_and_has_an_address(visit, nightly):
    page = visit(nightly)
    page.locator("#matrix summary").first.focus()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    drawer = page.get_by_role("dialog", name="forgery_0 on hardened")
    for text in (
        "DELETE FROM fact",
        "0A000",
        "Rows before",
        "Rows after",
        "tuple_insert",
        "kndb-fuzz replay",
    ):
        expect(drawer).to_contain_text(text)
    page.wait_for_url("**/*#cell-*")
    address = page.url

    page.keyboard.press("Escape")
    expect(drawer).to_be_hidden()
    expect(page.locator("button.cell").first).to_be_focused()

    page.goto("about:blank")
    page.goto(address)
    expect(drawer).to_be_visible()


def test_the_reproducer_is_copied_exactly(visit, nightly):
    page = visit(nightly, permissions=["clipboard-read", "clipboard-write"])
    page.locator("#finding-f0001 > summary").click()
    button = page.get_by_role("button", name="Copy reproducer")
    button.click()
    expect(button).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == nightly.findings[0].script


def test_cells_and_findings_open_without_javascript(visit, nightly):
    page = visit(nightly, java_script_enabled=False)
    expect(page.locator(".filters:visible")).to_have_count(0)
    page.locator("button.cell").first.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text("0A000")
    page.keyboard.press("Escape")
    page.locator("#finding-f0001 > summary").press("Enter")
    expect(page.locator("#finding-f0001 pre").first).to_be_visible()


def test_nothing_spills_past_a_phone_screen(visit, nightly):
    nightly.findings[0].title = nightly.findings[0].script = nightly.matrix[0].description = "x" * 300
    page = visit(nightly, viewport=PHONE)
    page.evaluate(OPEN_EVERYTHING)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    page.locator("button.cell").first.click()
    assert page.get_by_role("dialog").evaluate("drawer => drawer.scrollWidth") <= PHONE["width"]


def test_text_has_enough_contrast_in_light_and_dark_and_verdicts_need_no_colour(visit, nightly):
    page = visit(nightly)
    backgrounds = set()
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert page.evaluate(LOWEST_CONTRAST) >= 4.5  # WCAG AA
    assert len(backgrounds) == 2
    signs = page.locator(".legend .verdict").evaluate_all(
        "all => all.map(verdict => getComputedStyle(verdict, '::before').content)"
    )
    assert len(set(signs)) == 4


def test_a_thousand_findings_start_closed_and_can_be_searched(visit, large):
    page = visit(large)
    # Locators measure every element, which forces the layout that the page takes care to skip.
    shown = "[...document.querySelectorAll('.finding:not([hidden])')].map(finding => finding.id)"
    assert len(page.evaluate(shown)) == 1000
    assert page.evaluate("document.querySelector('.finding[open]')") is None
    page.evaluate("document.querySelector('#findings input').focus()")
    page.keyboard.insert_text("f0777")
    assert page.evaluate(shown) == ["finding-f0777"]
    page.keyboard.press("Backspace")
    assert len(page.evaluate(shown)) == 10


def test_first_screen_says_how_many_causes_which_is_worst_and_where_to_look(visit, grouped):
    page = visit(grouped)
    expect(page.get_by_role("heading", name="2 new causes, the gravest first")).to_be_in_viewport()
    worst = page.locator("#worst li").first
    expect(worst).to_be_in_viewport()
    expect(worst).to_contain_text("crash or hang")
    expect(worst).to_contain_text("rows.c:12 in deform")
    worst.get_by_role("link").click()
    page.locator("#cause-g1").get_by_role("link").click()
    expect(page.locator("#finding-f0001").get_by_text("terminated by signal 11")).to_be_visible()
    expect(page.locator("#unreduced")).to_contain_text("seen 8, reduced 0")


def test_causes_stay_text_legible_and_inside_a_phone(visit, grouped, awkward_groups):
    page = visit(awkward_groups, bypass_csp=True)
    assert page.evaluate("[window.ran, document.scripts.length, document.images.length]") == [None, 1, 0]
    page = visit(grouped, viewport=PHONE)
    page.evaluate(OPEN_EVERYTHING)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.evaluate(LOWEST_CONTRAST) >= 4.5
