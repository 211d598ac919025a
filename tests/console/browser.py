#!/usr/bin/env python3
"""Uses the console of a real `ims dev` in headless Chromium, by keyboard."""

import argparse
import hashlib
import os
import re
import signal
import socket
import subprocess
import tempfile
import traceback
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from webdriver import BACKSPACE, ENTER, ESCAPE, TAB, Browser, eventually

DOMAIN = "ims.mnc001.mcc001.3gppnetwork.org"
SUBSCRIBERS = Path(__file__).resolve().parents[2] / "examples/subscribers.csv"
TOKEN = "sesame"
HOSTILE = "<img src=x onerror=document.title=1337><b id=planted>"
OVERFLOWING = """return [...document.querySelectorAll("html, th")]
    .filter((it) => it.scrollWidth > it.clientWidth).map((it) => it.innerText.slice(0, 20))"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def start(stack: ExitStack, log: Path, *command: str) -> subprocess.Popen[bytes]:
    with log.open("wb") as output:
        process = subprocess.Popen(command, cwd=log.parent, stdout=output, stderr=output)

    def stop() -> None:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()

    stack.callback(stop)
    return process


class Core:
    def __init__(self, stack: ExitStack, ims: Path, log: Path, *flags: str) -> None:
        self.log = log
        ports = ["--sip=127.0.0.1:0", "--admin=127.0.0.1:0"]
        self.process = start(stack, log, str(ims), "dev", *ports, f"--subscribers={SUBSCRIBERS}", *flags)
        eventually("ims dev is ready", lambda: "ready sip=" in log.read_text() or self.process.poll() is not None)
        ready = re.search(r"ready sip=\S+:(\d+) admin=(\S+)", log.read_text())
        assert ready, log.read_text()
        self.sip, self.url = int(ready[1]), ready[2]

    def register(self, user: str, password: str, agent: str = "Softphone 1.0") -> int:
        """Registers with Digest, and returns the last status."""
        with socket.socket(type=socket.SOCK_DGRAM) as phone:
            phone.settimeout(20)
            phone.connect(("127.0.0.1", self.sip))
            here, call = f"127.0.0.1:{phone.getsockname()[1]}", uuid.uuid4().hex

            def send(number: int, *more: str) -> str:
                lines = [
                    f"REGISTER sip:{DOMAIN} SIP/2.0",
                    f"Via: SIP/2.0/UDP {here};branch=z9hG4bK{call}{number};rport",
                    "Max-Forwards: 70",
                    f"From: <sip:{user}@{DOMAIN}>;tag=1",
                    f"To: <sip:{user}@{DOMAIN}>",
                    f"Call-ID: {call}",
                    f"CSeq: {number} REGISTER",
                    f'Contact: <sip:{user}@{here}>;model="{agent}"',
                    "Expires: 3600",
                    f"User-Agent: {agent}",
                    "Content-Length: 0",
                ]
                phone.send("\r\n".join([*lines, *more, "", ""]).encode())
                return phone.recv(65535).decode()

            answer = send(1)
            if challenge := re.search(r'nonce="([^"]+)"', "".join(re.findall(r".*algorithm=MD5.*", answer))):
                secret, target = md5(f"{user}@{DOMAIN}:{DOMAIN}:{password}"), md5(f"REGISTER:sip:{DOMAIN}")
                response = md5(f"{secret}:{challenge[1]}:00000001:{call}:auth:{target}")
                answer = send(
                    2,
                    f'Authorization: Digest username="{user}@{DOMAIN}", realm="{DOMAIN}", nonce="{challenge[1]}", '
                    f'uri="sip:{DOMAIN}", response="{response}", algorithm=MD5, qop=auth, nc=00000001, cnonce="{call}"',
                )
            return int(answer.split()[1])


def md5(text: str) -> str:
    return hashlib.md5(text.encode()).hexdigest()


@dataclass
class Scene:
    browser: Browser
    core: Core
    redis: subprocess.Popen[bytes]
    ims: Path
    folder: Path
    screenshots: Path | None

    def visit(self, page: str) -> Browser:
        self.browser.open("about:blank")
        self.browser.open(f"{self.core.url}/#/{page}")
        return self.browser

    def look(self, name: str) -> None:
        """Checks that no text became markup, and that the page fits and follows the colour scheme."""
        browser = self.browser
        assert browser.count("#planted, main img") == 0 and browser.run("return document.title") != "1337"
        assert browser.run(OVERFLOWING) == [], f"in {name}, {browser.run(OVERFLOWING)} do not fit"
        for scheme in ("dark", "light"):
            browser.prefer(scheme)
            colour = browser.run("return getComputedStyle(document.body).backgroundColor")
            assert (int(re.findall(r"\d+", colour)[0]) < 128) == (scheme == "dark"), f"{colour} in {scheme}"
            if self.screenshots:
                browser.screenshot(self.screenshots / f"{name}-{scheme}.png")


def sign_in(scene: Scene) -> None:
    browser = scene.visit("")
    browser.sees("Admin token")
    browser.press("guess" + ENTER)
    browser.sees("The admin token is wrong")
    scene.look("sign-in")
    browser.press(TOKEN + ENTER)
    browser.sees("Subscribers\n4", "#figures")


def the_plot_follows_registrations_and_failures(scene: Scene) -> None:
    browser = scene.visit("")
    browser.sees("registered 0", ".legend")
    assert scene.core.register("alice", "wonderland") == 200
    assert scene.core.register("bob", "guess") == 403
    assert scene.core.register("nobody", "guess") == 403
    for entry in ("registered 1", "wrong password 1", "unknown subscriber 1"):
        browser.sees(entry, ".legend")
    assert browser.count(".plot rect") == 3
    browser.sees("Failures in 10 minutes\n2", "#figures")
    scene.look("overview")


def search_finds_by_number_and_by_part(scene: Scene) -> None:
    browser = scene.visit("subscribers")
    browser.sees("4 found among all 4")
    browser.press("/0010100" + ENTER)
    browser.sees("2 found among all 4")
    scene.look("search")
    browser.press("/+1 555-555-0102" + ENTER)
    browser.sees("1 found among all 4")
    browser.press(TAB + ENTER)
    browser.sees(f"001010000000002@{DOMAIN}", "h1")
    browser.press("/" + HOSTILE + ENTER)
    browser.sees("0 found among all 4")
    browser.sees(HOSTILE, "h1")
    scene.look("nothing-found")


def what_a_phone_says_stays_text(scene: Scene) -> None:
    assert scene.core.register("bob", "builder", HOSTILE) == 200
    browser = scene.visit("subscriber/bob")
    browser.sees("bob is registered", "#why")
    browser.sees(HOSTILE, ".attempt")
    browser.sees(HOSTILE, "#bindings")
    browser.sees(f"sip:bob@{DOMAIN}")
    eventually("the ladder ends in 200", lambda: "200 OK" in browser.run("return document.body.textContent"))
    scene.look("subscriber")


def only_a_web_address_becomes_a_link(scene: Scene) -> None:
    script = """return import("./console/ladder.js").then(({ attempt }) =>
        attempt({ cause: "expired", trace_id: "1", trace_url: arguments[0], ladder: [] }).querySelector("a")?.href)"""
    browser = scene.visit("")
    assert browser.run(script, "https://jaeger.example/trace/1") == "https://jaeger.example/trace/1"
    assert browser.run(script, "javascript:void(0)//trace/1") is None


def a_phone_is_reauthenticated_and_deregistered(scene: Scene) -> None:
    assert scene.core.register("alice", "wonderland") == 200
    browser = scene.visit("subscriber/alice")
    browser.sees("alice is registered", "#why")
    browser.tab_to("Re-authenticate")
    browser.press(ENTER)
    browser.sees("being asked to authenticate again")
    eventually("the HSS has the order", lambda: "ordered a reauthentication" in scene.core.log.read_text())
    browser.press(TAB + ENTER)
    browser.sees("Deregister alice?", "dialog[open]")
    scene.look("deregister")
    browser.press(ESCAPE)
    assert browser.count("dialog[open]") == 0 and "ordered a deregistration" not in scene.core.log.read_text()
    browser.press(ENTER + TAB + ENTER)
    browser.sees("alice is not registered", "#why")
    browser.sees("deregistered by operator", ".attempt")
    browser.tab_to("Re-authenticate")
    browser.press(ENTER)
    browser.sees("is not registered", "[role=alert]")


def an_added_subscriber_can_register(scene: Scene) -> None:
    browser = scene.visit("add")
    browser.press("12x" + ENTER)
    browser.sees("imsi", "[role=alert]")
    scene.look("add")
    browser = scene.visit("add")
    browser.tab_to("impi")
    browser.press("erin")
    browser.tab_to("password")
    browser.press("open sesame" + ENTER)
    browser.sees("no REGISTER from it has been seen", "#why")
    assert scene.core.register("erin", "open sesame") == 200
    browser.sees("is registered", "#why")


def an_import_is_previewed_first(scene: Scene) -> None:
    damaged, sound = scene.folder / f"{HOSTILE}.csv", scene.folder / "sims.csv"
    damaged.write_text(f"imsi,k,opc\n001010000000077,{HOSTILE},{'0' * 32}\n")
    sound.write_text(f"imsi,k,opc\n001010000000077,{'1a' * 16},{'2b' * 16}\n")
    browser = scene.visit("import")
    browser.choose(damaged)
    browser.sees("Problem", "#outcome")
    assert browser.count("main button:not([hidden])") == 0
    scene.look("import-refused")
    for is_meant in (False, True):
        # The second preview would find the subscriber unchanged if the first had made it.
        browser = scene.visit("import")
        browser.choose(sound)
        browser.sees("Preview: 1 created, 0 updated", "#outcome")
        browser.sees("Warning", "#outcome")
        scene.look("import")
        if is_meant:
            browser.tab_to("Import this file")
            browser.press(ENTER)
            browser.sees("Imported: 1 created", "#outcome")
    scene.visit("subscribers/001010000000077").sees("1 found")

    sound.write_text(f"imsi,k\n001010000000078,{'1a' * 16}\n")
    browser = scene.visit("import")
    browser.choose(sound)
    browser.sees("Problem", "#outcome")
    browser.tab_to("op")
    browser.press("3c" * 16 + TAB)
    browser.sees("Preview: 1 created", "#outcome")


def a_staff_list_is_searched_and_a_preview_names_what_goes(scene: Scene) -> None:
    staff, short = scene.folder / "staff.csv", scene.folder / "short.csv"
    staff.write_text(f"Name,Username,Phone,Extension,Password\nGrace {HOSTILE},Grace,020 7946 0207,207,hopper\n")
    short.write_text("Username,Phone\nGrace,020 7946 0207\n")
    browser = scene.visit("import")
    browser.choose(staff)
    browser.sees("Preview: 1 created", "#outcome")
    browser.tab_to("Import this file")
    browser.press(ENTER)
    browser.sees("Imported: 1 created", "#outcome")
    for query in ("(020) 7946-0207", "020 7946", "0044 20 7946 0207", "207", "grace <img"):
        scene.visit(f"subscribers/{quote(query)}").sees("1 found")
        browser.sees(f"Grace {HOSTILE}", "#results")
    scene.look("staff-search")
    assert scene.core.register("grace", "hopper") == 200
    scene.visit("subscriber/Grace").sees("is registered", "#why")
    browser.sees(f"Grace {HOSTILE}, extension 207", "#identities")
    scene.look("staff-member")

    browser = scene.visit("import")
    browser.choose(short)
    browser.sees("Preview: 0 created, 0 updated, 1 unchanged", "#outcome")
    browser.tab_to("replace")
    browser.press(" ")
    browser.sees("To be removed from 1 subscriber: public identities", "#outcome")
    browser.sees(f"sip:207@{DOMAIN}", "#outcome")
    scene.look("import-replace")
    browser.tab_to("Import this file")
    browser.press(ENTER)
    browser.sees("Removed from 1 subscriber: name", "#outcome")


def adding_a_subscriber_shows_its_warnings(scene: Scene) -> None:
    browser = scene.visit("add")
    browser.press("999700000000001")
    browser.tab_to("password")
    browser.press("secret" + ENTER)
    browser.sees("is an IMSI of another network", "[role=status]")
    browser.sees("has no MSISDN", "[role=status]")
    scene.look("add-warnings")
    browser.press(ENTER)
    browser.sees(f"999700000000001@{DOMAIN}", "h1")


def a_fault_of_the_form_is_not_blamed_on_the_hss(scene: Scene) -> None:
    file = scene.folder / "mended.csv"
    file.write_text(f"imsi,k\n001010000000079,{'1a' * 16}\n")
    browser = scene.visit("import")
    browser.choose(file)
    browser.sees("Problem", "#outcome")
    browser.tab_to("op")
    browser.press("3c" * 16 + "…" + ENTER)
    browser.sees("OP must be 32 hex digits", "[role=alert]")
    browser.press(BACKSPACE + ENTER)
    browser.sees("Preview: 1 created", "#outcome")
    file.write_text("imsi,k\n")
    os.utime(file, (1, 1))
    browser.tab_to("Import this file")
    browser.press(ENTER)
    browser.sees("Choose it again", "[role=alert]")


def a_question_closes_when_its_subscriber_goes(scene: Scene) -> None:
    script = 'return import("./console/api.js").then(({ call }) => call(...arguments))'
    browser = scene.visit("")
    browser.run(script, "subscribers", {"method": "POST", "body": '{"impi": "frank", "password": "secret"}'})
    scene.visit("subscriber/frank").sees("Deregister…")
    browser.tab_to("Deregister…")
    browser.press(ENTER)
    browser.sees("Deregister frank?", "dialog[open]")
    browser.run(script, "subscribers/frank", {"method": "DELETE"})
    eventually("the identities go", lambda: not browser.text("#identities"))
    browser.press("/bob" + ENTER)
    browser.sees("1 found")


def a_narrow_window_fits_and_shows_the_newest_bars(scene: Scene) -> None:
    assert scene.core.register("bob", "builder") == 200
    browser = scene.browser
    browser.narrow(360)
    try:
        for page, text in (("subscriber/bob", "Bindings"), ("subscribers", "found"), ("import", "OP"), ("", "Health")):
            scene.visit(page).sees(text)
            scene.look(f"narrow-{page.replace('/', '-') or 'overview'}")
        right = browser.run("return document.querySelector('.plot').getBoundingClientRect().right")
        assert right <= 360, f"the plot ends at {right}"
    finally:
        browser.narrow(0)


def health_shows_a_silent_replica_and_a_store_that_is_away(scene: Scene) -> None:
    browser = scene.visit("")
    browser.sees("2 of 2 up", "#health")
    replica = re.search(r"scscf-1 .*?pid=(\d+)", scene.core.log.read_text())
    assert replica, scene.core.log.read_text()
    for pid, symptom in ((int(replica[1]), "1 of 2 up"), (scene.redis.pid, "unreadable")):
        os.kill(pid, signal.SIGSTOP)
        try:
            browser.sees(symptom, "#health")
            scene.look(f"health-{symptom.split()[-1]}")
        finally:
            os.kill(pid, signal.SIGCONT)
        browser.sees("2 of 2 up", "#health")


def without_a_token_nothing_is_asked(scene: Scene) -> None:
    with ExitStack() as stack:
        core, browser = Core(stack, scene.ims, scene.folder / "open.log"), scene.browser
        assert core.register("bob", "builder") == 200
        browser.open(f"{core.url}/#/subscriber/bob")
        browser.sees("bob is registered", "#why")
        browser.tab_to("Re-authenticate")
        browser.press(ENTER)
        browser.sees("being asked to authenticate again")
        browser.tab_to("Overview")
        browser.press(ENTER)
        browser.sees("registered 1", ".legend")
    browser.sees("The HSS does not answer")
    assert browser.count("#health") == 0


def signing_out_forgets_the_token(scene: Scene) -> None:
    browser = scene.visit("")
    browser.tab_to("Sign out")
    browser.press(ENTER)
    scene.visit("subscribers").sees("Admin token")


def the_token_is_checked_before_a_form_is_filled(scene: Scene) -> None:
    for page, label in (("add", "IMSI"), ("import", "Subscriber file")):
        scene.visit(page).run("sessionStorage.clear()")
        browser = scene.visit(page)
        browser.sees("Admin token")
        browser.press("guess" + ENTER)
        browser.sees("The admin token is wrong")
        browser.press(TOKEN + ENTER)
        browser.sees(label)


# In this order: the first two count what the later ones change.
TESTS: list[Callable[[Scene], None]] = [
    the_plot_follows_registrations_and_failures,
    search_finds_by_number_and_by_part,
    what_a_phone_says_stays_text,
    only_a_web_address_becomes_a_link,
    a_phone_is_reauthenticated_and_deregistered,
    an_added_subscriber_can_register,
    an_import_is_previewed_first,
    a_staff_list_is_searched_and_a_preview_names_what_goes,
    adding_a_subscriber_shows_its_warnings,
    a_fault_of_the_form_is_not_blamed_on_the_hss,
    a_question_closes_when_its_subscriber_goes,
    a_narrow_window_fits_and_shows_the_newest_bars,
    health_shows_a_silent_replica_and_a_store_that_is_away,
    without_a_token_nothing_is_asked,
    the_token_is_checked_before_a_form_is_filled,
    signing_out_forgets_the_token,
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ims", type=Path, help="the binary")
    parser.add_argument("name", nargs="?", default="", help="run only the tests with this in their names")
    parser.add_argument("--screenshots", type=Path, metavar="DIR", help="keep each page there, in light and dark")
    options = parser.parse_args()
    if options.screenshots:
        options.screenshots.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        folder, ims = Path(stack.enter_context(tempfile.TemporaryDirectory())), options.ims.resolve()
        port = free_port()
        redis = start(stack, folder / "redis.log", "redis-server", "--bind", "127.0.0.1", "--port", str(port))
        flags = ["--split", "--scscf-replicas=2", f"--redis=redis://127.0.0.1:{port}", f"--admin-token={TOKEN}"]
        flags.append("--country-code=44")
        core = Core(stack, ims, folder / "core.log", *flags)
        port = free_port()
        start(stack, folder / "driver.log", "chromedriver", f"--port={port}")
        eventually("chromedriver listens", lambda: listens(port))
        browser = Browser(port)
        stack.callback(browser.close)

        scene, failures = Scene(browser, core, redis, ims, folder, options.screenshots), 0
        for test in [sign_in, *(test for test in TESTS if options.name in test.__name__)]:
            try:
                test(scene)
                complaints = browser.complaints()
                assert not complaints, complaints
                print(f"console {test.__name__} ... ok", flush=True)
            except (AssertionError, OSError):
                print(f"console {test.__name__} ... FAILED\n{traceback.format_exc()}", flush=True)
                failures += 1
    return min(failures, 1)


if __name__ == "__main__":
    raise SystemExit(main())
