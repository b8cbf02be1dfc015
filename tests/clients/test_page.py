"""The lineage page, in a real browser."""

import json
import subprocess
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from browser import CHROMIUM, chromium, settle
from conftest import BINARY, place, serving
from playwright.sync_api import expect

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is missing")
expect.set_options(timeout=60_000)

MARKUP = """<img src=x onerror="document.title='run'"> &amp; ']]></title>+#%\\"""
STEERING = "line\nbreak\u202e\uffff"


def edge(day, source, target, **rest):
    return {"day": day, "from": source, "to": target, "type": "feeds", **rest}


HISTORY = [
    *({"day": 1, "id": name, "type": "table"} for name in ["raw", "rates", "report", "sibling"]),
    {"day": 1, "id": "Model", "type": "model", "rows": 12345678901234567891, "owner": "ann"},
    *(edge(1, *ends) for ends in [("raw", "Model"), ("rates", "Model"), ("Model", "report"), ("raw", "sibling")]),
    {"day": 2, "id": MARKUP, "type": MARKUP, MARKUP: MARKUP},
    edge(2, MARKUP, STEERING, type=MARKUP, role=MARKUP),
    *(edge(2, "hub", f"leaf-{number}") for number in range(50_000)),
    {"day": 3, "op": "delete", "id": "rates"},
    edge(3, "rates", "Model", op="delete"),
    {"day": 3, "id": "quotes", "type": "table"},
    edge(3, "quotes", "Model"),
    {"day": 3, "id": "Model", "type": "model", "rows": 12345678901234567891, "owner": "bo"},
    {"day": 4, "id": "Model", "type": "model", "rows": 12345678901234567891, "owner": "bo"},
    edge(4, "hub", "leaf-49999", op="delete"),
]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / "history.jsonl").write_text("".join(json.dumps(row) + "\n" for row in HISTORY))
    subprocess.run([BINARY, "load", "history.jsonl", "--commit-by", "day", "-m", MARKUP], check=True, **place(folder))
    return folder


@pytest.fixture(scope="module")
def node(store):
    with serving(store, 2) as processes:
        yield next(iter(processes))


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A page that must throw nothing, break no policy, and fetch from nowhere but where it came from."""
    with browser.new_context() as context:
        page, faults, hosts = context.new_page(), [], set()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
        yield page
        assert not faults and len(hosts) == 1


def visit(page, node, **view):
    page.goto(f"http://{node}/?{urlencode(view)}")
    settle(page)


def address(page):
    settle(page)
    return {name: value for name, [value] in parse_qs(urlsplit(page.url).query).items()}


def drawn(page, kind=""):
    settle(page)
    return sorted(page.locator(f".node{kind} > title").all_text_contents())


def test_a_search_leads_to_the_lineage_upstream_and_downstream(page, node):
    visit(page, node)
    page.keyboard.press("/")
    page.keyboard.type("mod")
    expect(page.get_by_role("listbox").get_by_role("option")).to_have_text(["Modelmodel"])
    page.keyboard.press("Enter")
    assert drawn(page) == ["Model", "quotes", "raw", "report"]
    assert address(page) == {"id": "Model", "snapshot": "4"}
    left = [page.get_by_role("button", name=name, exact=True).bounding_box()["x"] for name in drawn(page)]
    assert left[1] < left[0] < left[3]

    page.select_option("#direction", "both")
    assert "sibling" in drawn(page)
    page.go_back()
    expect(page.get_by_role("heading", level=1)).to_be_visible()


def test_the_slider_marks_what_each_commit_added_and_removed(page, node):
    visit(page, node, id="Model")
    assert drawn(page, ":not(.same)") == []
    page.get_by_role("slider").press("ArrowLeft")
    assert [drawn(page, kind) for kind in [".added", ".removed", ".changed"]] == [["quotes"], ["rates"], ["Model"]]
    assert [page.locator(f".arrow.{kind}").count() for kind in ["added", "removed", "same"]] == [1, 1, 2]
    expect(page.locator("#details del")).to_have_text('"ann"')

    track = page.get_by_role("slider").bounding_box()
    middle = track["y"] + track["height"] / 2
    page.mouse.move(track["x"] + track["width"] * 0.75, middle)
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"] * 0.25, middle, steps=20)
    page.mouse.up()
    assert address(page) == {"id": "Model", "snapshot": "1"}
    assert drawn(page, ".added") == ["Model", "rates", "raw", "report"]
    page.keyboard.press("]")
    assert address(page)["snapshot"] == "3"


def test_an_address_shows_the_past(page, node):
    visit(page, node, id="Model", snapshot=2, direction="up")
    assert drawn(page, ".same") == ["Model", "rates", "raw"]
    visit(page, node, id="report", snapshot=4, since=1)
    assert drawn(page, ".removed") == ["rates"]
    visit(page, node, id="report", snapshot=5)
    expect(page.get_by_role("alert")).to_contain_text("no snapshot 5")


def test_a_node_shows_its_exact_attributes_and_the_versions_that_changed_it(page, node):
    visit(page, node, id="raw")
    page.get_by_role("button", name="Model").click()
    details = page.locator("#details")
    expect(details).to_contain_text("12345678901234567891")
    expect(details.locator(".versions b")).to_have_text(["3", "1"])
    details.locator(".versions a").last.click()
    expect(details).to_contain_text('"ann"')

    page.get_by_role("button", name="report").press("Shift+Enter")
    assert address(page) == {"id": "report", "snapshot": "1"}
    page.keyboard.press("Escape")
    expect(details).to_be_hidden()


def test_a_hub_is_folded_and_its_neighbours_can_be_found(page, node):
    visit(page, node, id="hub")
    assert len(drawn(page)) == 5 and "leaf-49999" in drawn(page)
    page.get_by_role("button", name="49,996 more").click()
    page.get_by_label("Filter by id").fill("31415")
    page.get_by_role("link", name="leaf-31415").click()
    assert drawn(page) == ["hub", "leaf-31415"]


def test_ids_stay_text(page, node):
    visit(page, node)
    page.get_by_role("combobox", name="Search").fill(MARKUP)
    page.get_by_role("listbox").get_by_role("option").click()
    assert address(page)["id"] == MARKUP
    assert drawn(page) == [MARKUP, r"line\nbreak\u{202e}\u{ffff}"]
    expect(page.locator("#details h2, #details .attribute > span, #message")).to_have_text([MARKUP] * 3)
    assert page.locator("img").count() == 1 and page.title() == f"{MARKUP} · Backsight"
    page.locator(".node:not(.start)").dblclick()
    assert address(page)["id"] == STEERING


def test_the_svg_of_a_trace_is_a_whole_document(page, store):
    subprocess.run([BINARY, "trace", MARKUP, "--output", "trace.svg"], check=True, **place(store))
    page.goto((store / "trace.svg").as_uri())
    assert page.locator(".node > title").first.text_content() == MARKUP
    assert page.locator("parsererror, img").count() == 0


def test_the_colours_follow_the_system(page, node):
    visit(page, node, id="Model")
    for scheme, fill in [("light", "rgb(255, 255, 255)"), ("dark", "rgb(26, 32, 43)")]:
        page.emulate_media(color_scheme=scheme)
        expect(page.locator(".start rect")).to_have_css("fill", fill)


def test_an_empty_store_says_how_to_begin(page, tmp_path):
    with serving(tmp_path, 1) as processes:
        visit(page, next(iter(processes)))
        expect(page.get_by_role("heading", level=1)).to_have_text("This store is empty")
        page.get_by_role("combobox", name="Search").fill("nothing")
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_have_text("No edges at this commit")


def test_a_token_is_asked_for_once_and_stays_out_of_the_address(page, guarded, tmp_path):
    subprocess.run([BINARY, "load", "-"], input="from,to\nraw,secret\n", check=True, **place(tmp_path))
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    page.goto(f"http://{guarded}/?id=raw")
    token = page.get_by_label("Token", exact=True)
    token.fill("token-for-nobody")
    token.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text("does not know that token")
    assert "secret" not in page.content()

    page.keyboard.press("Escape")
    token.fill("token-for-read")
    token.press("Enter")
    assert drawn(page) == ["raw", "secret"]
    page.reload()
    assert drawn(page) == ["raw", "secret"]
    assert not any("token" in url for url in [*urls, page.url])
    assert page.evaluate("[localStorage.length, document.cookie]") == [0, ""]
