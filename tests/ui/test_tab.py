"""The tab on a real API server: first in a browser, then who may see what, the buttons and the
overview. They share a file so that they share one Airflow.
"""

import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from evidc_airflow.core.rules import Rule
from tests.ui import fleet, markup
from tests.ui.browser import another_site, log_in

expect.set_options(timeout=30_000)
ZIP_RULE = "Rows with the same zip have the same city"


@pytest.fixture(scope="module")
def page(browser, site):
    page = browser.new_page(viewport={"width": 1500, "height": 1000})
    page.set_default_timeout(60_000)
    log_in(page, site.url, "admin", site.passwords["admin"])
    return page


@pytest.fixture
def tab(page):
    return page.frame_locator("iframe[title='Data rules']")


@pytest.fixture(scope="module")
def admin(site):
    with site.client("admin") as client:
        yield client


def extra_link(admin, dag_id, run, map_index=-1):
    path = f"/api/v2/dags/{dag_id}/dagRuns/{quote(run.run_id)}/taskInstances/check/links"
    return (
        "/" + admin.get(path, params={"map_index": map_index}).json()["extra_links"]["Data rules"]
    )


def test_the_tab_of_a_failed_task_has_the_finding(site, page, tab):
    page.goto(f"{site.url}/dags/orders/runs/{site.runs['orders'].run_id}/tasks/check")
    page.locator("a[href$='/task-data-rules']").click()

    expect(tab.locator("h1")).to_have_text("Failed 1 row of orders breaks its rules")
    finding = tab.locator(".finding")
    expect(finding.locator("h3")).to_contain_text("Suspect column: city")
    expect(finding).to_contain_text(ZIP_RULE)
    key = site.wrong_keys["orders"]
    expect(finding.locator("td").first).to_have_text(key)
    expect(finding.locator("td .suspect")).to_have_text(f"Atlantis {key}")


def test_rules_are_searched_and_the_chart_leads_to_other_checks(site, page, tab):
    page.goto(f"{site.url}/dags/orders/plugin/data-rules")
    tab.get_by_role("searchbox").fill("T.ZIP t.city")
    tab.get_by_role("radio", name="Trusted").dispatch_event("click")
    expect(tab.locator("#rules li")).to_have_count(1)
    expect(tab.locator("#rules li")).to_contain_text(ZIP_RULE)

    tab.locator(".chart a").first.click()
    expect(tab.locator("h1")).to_contain_text("The baseline of orders")
    tab.get_by_role("link", name="Open it").click()
    expect(tab.locator("h1 .badge")).to_have_text("Failed")


def test_the_tab_follows_airflows_dark_mode(site, page, tab):
    page.goto(f"{site.url}/dags/no_gate/plugin/data-rules")
    expect(tab.locator("h1")).to_have_text("No data rules here")
    for mode in ("dark", "light"):
        page.emulate_media(color_scheme=mode)
        expect(tab.locator("html")).to_have_attribute("data-mode", mode)


def test_the_extra_link_opens_its_own_instance_of_a_mapped_task(site, admin, page, tab):
    page.goto(site.url + extra_link(admin, "regions", site.runs["regions"], map_index=1))
    expect(tab.locator("h1")).to_have_text("Failed 1 row of south breaks its rules")
    expect(page.locator("a[href$='/1/plugin/task-data-rules'][aria-current=page]")).to_be_visible()


def test_a_run_with_many_tables_lists_the_failed_first(site, page, tab):
    page.goto(f"{site.url}/dags/regions/runs/{site.runs['regions'].run_id}/plugin/run-data-rules")
    expect(tab.locator("h1")).to_have_text("1 of 2 tables failed the gate")
    expect(tab.locator("tbody a")).to_have_text(["south", "north"])
    tab.get_by_role("link", name="north").click()
    expect(tab.locator("h1")).to_have_text("Passed 30 new rows of north passed")
    tab.get_by_role("link", name="All tables").click()
    expect(tab.locator("tbody tr")).to_have_count(2)


def test_markup_in_names_and_keys_shows_as_text(site, admin, page, tab):
    page.goto(site.url + extra_link(admin, "markup", site.runs["markup"]))
    expect(tab.locator("h1")).to_contain_text(markup.TABLE)
    expect(tab.locator(".finding h3")).to_contain_text(markup.COLUMN)
    expect(tab.locator(".blamed code").first).to_have_text(markup.KEY)
    tab.get_by_role("searchbox").fill(markup.KEY)
    tab.get_by_role("searchbox").press("Enter")
    expect(tab.get_by_text("No rule matches")).to_be_visible()
    expect(tab.get_by_role("searchbox")).to_have_value(markup.KEY)
    expect(tab.locator("body :is(script, img, i)")).to_have_count(0)


@pytest.mark.parametrize(("token", "status"), [(None, 401), ("not-a-token", 403)])
def test_anonymous_requests_are_refused(site, token, status):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with site.client() as anonymous:
        run = f"orders/runs/{site.runs['orders'].run_id}"
        check = f"orders?check={site.run_key('orders')}"
        tabs = [f"dags/{path}" for path in ("orders", run, f"{run}/tasks/check/-1", check, "none")]
        for method, path in [*(("GET", p) for p in (*tabs, "overview")), ("POST", f"dags/{check}")]:
            response = anonymous.request(method, f"/evidc/{path}", headers=headers)
            assert response.status_code == status
            assert "city" not in response.text.split("<main>")[1]


@pytest.mark.parametrize("path", ["docs", "redoc", "openapi.json"])
def test_the_app_publishes_no_api_pages(site, path):
    with site.client() as anonymous:
        assert anonymous.get(f"/evidc/{path}").status_code == 404


def test_a_user_sees_only_the_dags_they_may_read(site, admin):
    assert "salaries" in admin.get("/evidc/dags/payroll").text
    with site.client("sales") as sales:
        assert ZIP_RULE in sales.get("/evidc/dags/orders").text
        for path, status in [
            ("payroll", 403),
            (f"payroll/runs/{site.runs['payroll'].run_id}/tasks/check/-1", 403),
            ("payroll?dag_id=orders", 403),
            ("~?dag_id=payroll", 404),
            (f"orders?check={site.run_key('payroll')}", 404),
            (f"orders/runs/{quote(site.runs['payroll'].run_id)}", 404),
        ]:
            response = sales.get(f"/evidc/dags/{path}")
            assert (response.status_code, "salaries" in response.text) == (status, False), path


def test_the_tab_needs_the_permission_to_read_logs(site):
    with site.client("no_logs") as user:
        assert user.get("/evidc/dags/orders").status_code == 403


def test_no_request_chooses_a_connection_or_a_monitor(admin):
    page = admin.get("/evidc/dags/orders").text
    assert ZIP_RULE in page
    assert "salaries" not in page
    choices = {"conn_id": "elsewhere", "monitor": "salaries", "table": "south", "dag_id": "payroll"}
    assert admin.get("/evidc/dags/orders", params=choices).text == page


def test_naming_a_table_without_checking_it_reveals_nothing(site, admin):
    assert "No check yet" in admin.get("/evidc/dags/never_run").text
    assert admin.get(f"/evidc/dags/never_run?check={site.run_key('orders')}").status_code == 404


def test_a_shared_monitor_does_not_name_the_other_dag(site, admin):
    page = admin.get(f"/evidc/dags/payroll?check={site.run_key('payroll_backfill')}").text
    assert "Run by another DAG" in page
    assert "payroll_backfill" not in page
    assert site.runs["payroll_backfill"].run_id not in page


@pytest.mark.parametrize(("dag_id", "map_index"), [("orders", "{MAP_INDEX}"), ("regions", "1")])
def test_an_old_run_shows_without_its_rendered_templates(site, admin, dag_id, map_index):
    run_id = site.runs[f"{dag_id} baseline"].run_id
    page = admin.get(f"/evidc/dags/{dag_id}/runs/{run_id}/tasks/check/{map_index}").text
    assert "The baseline of" in page


def test_a_gate_that_could_not_check_is_not_hidden_by_an_earlier_verdict(site, admin):
    run_id = site.runs["markup error"].run_id
    warning = f"In {run_id}, task check stopped with an error"
    assert warning in admin.get("/evidc/dags/markup").text
    own_tab = admin.get(f"/evidc/dags/markup/runs/{run_id}/tasks/check/-1").text
    assert "The gate could not check" in own_tab
    assert "stopped with an error" not in admin.get("/evidc/dags/orders").text
    assert "stopped with an error" not in admin.get("/evidc/dags/regions").text


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("unreachable", 502, "finds no connection &#34;only_on_workers&#34;"),
        ("no_such_dag", 404, "no such DAG or run"),
        ("orders/runs/RUN/tasks/load/-1", 200, "This task is not an EviDCOperator"),
        ("orders?search=%00", 404, "Not Found"),
        ("orders?rules=-1&broken=99999999999999999999&tier=x", 200, ZIP_RULE),
        ("regions", 200, "1 of 2 tables failed"),
    ],
)
def test_every_answer_is_a_page_under_the_content_policy(site, admin, path, status, words):
    response = admin.get("/evidc/dags/" + path.replace("RUN", site.runs["orders"].run_id))
    assert (response.status_code, words in response.text) == (status, True)
    assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")
    assert "unsafe" not in response.headers["Content-Security-Policy"]


def states(admin, dag_id, run_id):
    """The state and try number of each task instance."""
    listed = admin.get(f"/api/v2/dags/{dag_id}/dagRuns/{quote(run_id)}/taskInstances").json()
    return {
        task["task_id"] + f"[{task['map_index']}]" * (task["map_index"] >= 0): (
            task["state"],
            task["try_number"],
        )
        for task in listed["task_instances"]
    }


def finished(admin, run_id):
    deadline = time.monotonic() + 600
    while time.monotonic() < deadline:
        state = admin.get(f"/api/v2/dags/shipments/dagRuns/{run_id}").json()["state"]
        if state in ("success", "failed"):
            return state
        time.sleep(0.5)
    raise TimeoutError(run_id)


def open_failed_shipment(site, admin, page, run_id):
    """A corrupt load, which the scheduler runs."""
    site.tables["shipments"].corrupt()
    admin.patch("/api/v2/dags/shipments", json={"is_paused": False}).raise_for_status()
    trigger = {"dag_run_id": run_id, "logical_date": None}
    admin.post("/api/v2/dags/shipments/dagRuns", json=trigger).raise_for_status()
    assert finished(admin, run_id) == "failed"
    page.goto(f"{site.url}/dags/shipments/runs/{run_id}/tasks/check/plugin/task-data-rules")


def decisions(site, monitor):
    return site.tables["orders"].query(
        "SELECT action, decided_by, reason, outcome FROM evidc_decisions "
        f"WHERE monitor = '{monitor}' ORDER BY decided_at"
    )


def test_one_click_accepts_a_load_and_its_run_ends_green(site, admin, page, tab):
    open_failed_shipment(site, admin, page, "accepted")
    tab.locator("#next-steps").get_by_label("Reason").fill("The town was <b>renamed")
    with page.expect_request(lambda request: request.method == "POST") as click:
        tab.get_by_role("button", name="Accept and keep the rules").click()
    expect(tab.locator(".notice.accepted")).to_contain_text("admin accepted this load")

    assert finished(admin, "accepted") == "success"
    after = states(admin, "shipments", "accepted")
    assert (after["load"], after["check"]) == (("success", 1), ("success", 2))
    assert after["publish"][0] == "success"
    assert (site.airflow.home / "loads.txt").read_text().split().count("accepted") == 1
    expect(tab.locator("h1 .badge")).to_have_text("Accepted")
    expect(tab.locator("#decisions")).to_contain_text("The town was <b>renamed")
    events = admin.get("/api/v2/eventLogs?event=evidc_accept_keep&dag_id=shipments").json()
    # By id, as Airflow 3.1 lists one event many times.
    owners = {event["event_log_id"]: event["owner"] for event in events["event_logs"]}
    assert list(owners.values()) == ["admin"]

    assert admin.post(click.value.url, content=click.value.post_data).status_code == 303
    assert states(admin, "shipments", "accepted") == after
    assert decisions(site, "shipments") == [
        ("accept_keep", "admin", "The town was <b>renamed", "applied")
    ]


def test_mute_and_pin_and_their_undo(site, admin, page, tab):
    def flagged(flag):
        query = f"SELECT rule_id FROM evidc_rules WHERE monitor = 'shipments' AND {flag}"
        return site.tables["orders"].column(query)

    def find(rule):
        tab.get_by_role("searchbox").fill(rule.id)
        tab.get_by_role("searchbox").press("Enter")
        expect(tab.locator("#rules li .id")).to_have_text([rule.id])
        return tab.locator("#rules li")

    key, dependency = Rule.parse("unique(order_id)"), Rule.parse("fd(zip -> city)")
    open_failed_shipment(site, admin, page, "muted")
    tab.locator(".finding").get_by_role("button", name="Mute").first.click()
    expect(tab.locator(".finding").first).to_contain_text("muted from the next check")
    row = find(key)
    row.get_by_label("Reason").fill("Our key")
    row.get_by_role("button", name="Pin").click()
    expect(row).to_contain_text("pinned from the next check")
    tab.get_by_role("button", name="Check again").click()
    expect(tab.locator("h1 .badge")).to_have_text("Passed", timeout=600_000)
    assert finished(admin, "muted") == "success"
    assert states(admin, "shipments", "muted")["load"] == ("success", 1)
    assert (flagged("muted"), flagged("pinned")) == ([dependency.id], [key.id])
    assert ("pin", "admin", "Our key", "applied") in decisions(site, "shipments")

    page.reload()
    for rule, button, flag in ((key, "Unpin", "unpinned"), (dependency, "Unmute", "unmuted")):
        find(rule).get_by_role("button", name=button).click()
        expect(row).to_contain_text(f"{flag} from the next check")
    admin.patch("/api/v2/dags/shipments", json={"is_paused": True}).raise_for_status()
    assert site.airflow.run("shipments").state == "success"
    assert flagged("muted") == flagged("pinned") == []


def test_clicks_at_once_clear_only_what_follows_that_gate_and_only_once(site, admin):
    run = site.runs["depots"]
    address = f"/evidc/dags/depots?check={run.returned('depot.check[1]')['run_key']}"
    with ThreadPoolExecutor() as pool:
        forms = [{"action": "accept_repair"}] * 3
        answers = pool.map(lambda form: admin.post(address, data=form).status_code, forms)
    assert list(answers) == [303] * 3
    assert decisions(site, "west") == [("accept_repair", "admin", None, None)]
    after = states(admin, "depots", run.run_id)
    cleared = {task for task, (state, _) in after.items() if state is None}
    assert cleared == {"depot.check[1]", "depot.publish[1]", "report"}
    tries = f"/api/v2/dags/depots/dagRuns/{quote(run.run_id)}/taskInstances/depot.check/1/tries"
    assert [task["state"] for task in admin.get(tries).json()["task_instances"]].count(
        "failed"
    ) == 1
    assert "will run when you unpause the DAG" in admin.get(address).text

    admin.post(address, data={"action": "withdraw"})
    assert [action for action, *_ in decisions(site, "west")] == ["accept_repair", "withdraw"]
    assert "Accept and keep the rules" in admin.get(address).text


@pytest.fixture
def untouched(site, admin):
    """The address of a failed check, which the test must leave as it is."""
    yield f"/evidc/dags/orders?check={site.run_key('orders')}"
    assert decisions(site, "orders") == decisions(site, "salaries") == []
    assert states(admin, "orders", site.runs["orders"].run_id)["check"] == ("failed", 1)


def test_a_viewer_has_no_buttons_and_is_refused(site, browser, untouched):
    with browser.new_page() as page:
        page.set_default_timeout(60_000)
        log_in(page, site.url, "sales", site.passwords["sales"])
        page.goto(site.url + untouched)
        expect(page.locator("#next-steps")).to_contain_text('{"orders": {"accept": "keep"}}')
        expect(page.locator("button, form[method=post]")).to_have_count(0)
    (rule_id, *_) = site.tables["orders"].column("SELECT rule_id FROM evidc_rules")
    with site.client("sales") as viewer:
        for action in ("accept_keep", "mute", "pin", "recheck"):
            refusal = viewer.post(untouched, data={"action": action, "rule_id": rule_id})
            assert (refusal.status_code, "permission to clear" in refusal.text) == (403, True)


def test_a_form_on_another_site_is_refused(site, page, untouched):
    form = f'<form method=post action="{site.url}{untouched}">'
    with another_site(f"{form}<button name=action value=accept_keep>Send</button></form>") as url:
        page.goto(url)
        page.get_by_role("button").click()
        expect(page.locator("main")).to_contain_text("This request came from another site.")


@pytest.mark.parametrize(
    ("origin", "status"), [(None, 403), ("null", 403), ("http://127.0.0.1:1", 403), ("OURS", 400)]
)
def test_over_plain_http_the_origin_decides(site, admin, untouched, origin, status):
    headers = {"Cookie": f"_token={admin.headers['Authorization'].split()[1]}"}
    headers |= {"Origin": origin.replace("OURS", site.url)} if origin else {}
    with site.client() as browser:
        assert browser.post(untouched, data={"action": "?"}, headers=headers).status_code == status


@pytest.mark.parametrize(
    ("dag_id", "check", "form", "status"),
    [
        ("orders", "payroll", {"action": "accept_keep"}, 404),
        ("payroll", "payroll_backfill", {"action": "accept_keep"}, 403),
        ("orders", "orders baseline", {"action": "accept_keep"}, 409),
        ("orders", "orders", {"action": "mute", "rule_id": "gone"}, 409),
        ("orders", "orders", {"action": "accept_keep", "reason": "x" * 1001}, 400),
    ],
)
@pytest.mark.usefixtures("untouched")
def test_a_decision_that_does_not_fit_is_refused(site, admin, dag_id, check, form, status):
    answer = admin.post(f"/evidc/dags/{dag_id}?check={site.run_key(check)}", data=form)
    assert answer.status_code == status


def test_without_the_right_to_write_the_page_offers_the_configuration(site, admin):
    address = f"/evidc/dags/archive?check={site.run_key('archive')}"
    conf = "{&#34;archive&#34;: {&#34;accept&#34;: &#34;keep&#34;}}"
    page = admin.get(address).text
    assert conf in page
    assert re.findall(r'name="action" value="(\w+)"', page) == ["recheck"]
    answer = admin.post(address, data={"action": "accept_keep"})
    assert (answer.status_code, conf in answer.text) == (502, True)
    assert states(admin, "archive", site.runs["archive"].run_id)["check"] == ("failed", 1)


def test_the_overview_is_in_the_navigation_and_leads_to_each_check(site, page, tab):
    page.goto(site.url)
    page.locator("a[href$='/all-data-rules']").click()
    names = tab.locator("tbody td:first-child a")
    failed = [markup.TABLE, "archive", "orders", "salaries", "south", "west"]
    expect(names).to_contain_text([*failed, "no_such_table", "north"])
    listed = names.count()
    expect(tab.locator("tbody tr", has_text="south")).to_contain_text(ZIP_RULE)
    expect(tab.locator("tbody tr", has_text="never_run")).to_have_count(1)
    never_worked = tab.locator("tbody tr", has_text="no_such_table")
    expect(never_worked).to_contain_text('no table or view "no_such_table"')
    expect(tab.locator(".notice")).to_contain_text("The monitors of DAG unreachable are missing")
    names.get_by_text("south").click()
    expect(tab.locator("h1")).to_have_text("Failed 1 row of south breaks its rules")
    tab.get_by_role("link", name="All tables").click()
    expect(names).to_have_count(listed)


def test_the_overview_shows_only_what_the_user_may_read(site):
    with site.client("sales") as sales, site.client("no_logs") as no_logs:
        page, nothing = (user.get("/evidc/overview").text for user in (sales, no_logs))
    assert ">orders<" in page
    assert "salaries" not in page
    assert "payroll" not in page
    assert "No DAG that you may read has a gate" in nothing


def test_a_silent_warehouse_does_not_hold_up_the_overview(site):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"postgres://user:word@127.0.0.1:{silent.getsockname()[1]}/db"
        page, _ = site.airflow.call(fleet.overview, env={"AIRFLOW_CONN_ONLY_ON_WORKERS": address})
    assert "DAG unreachable are missing here. Their database did not answer" in page


def test_the_overviews_queries_do_not_grow_with_the_monitors(site, tmp_path):
    counts = []
    for dags in (1, 40):
        env = fleet.create(site.tables["orders"], tmp_path / f"{dags}.db", dags)
        site.airflow.call(fleet.register, env=env)
        page, queries = site.airflow.call(fleet.overview, 600, env=env)
        assert page.count(">fleet table<") == 5 * dags
        counts.append(queries)
    assert counts[0] == counts[1] > 0


def test_two_hundred_monitors_are_paged_searched_and_filtered(site, browser, tmp_path):
    env = fleet.create(site.tables["orders"], tmp_path / "fleet.db", 40)
    site.airflow.call(fleet.register, env=env)
    html, _ = site.airflow.call(fleet.overview, 600, env=env)
    (tmp_path / "overview.html").write_text(html)
    with browser.new_page() as page:
        page.goto((tmp_path / "overview.html").as_uri())
        shown = page.locator("tbody tr:visible")
        expect(shown).to_have_count(50)
        page.get_by_role("searchbox").fill("fleet_17")
        expect(shown).to_have_count(5)
        page.get_by_role("radio", name="Passed").dispatch_event("click")
        expect(page.get_by_text("No table matches")).to_be_visible()
