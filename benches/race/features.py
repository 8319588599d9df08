"""What one protocol or one setting costs under full load."""

from collections.abc import Sequence
from dataclasses import replace

from . import load
from .contenders import LOGIN_ROUTE, Contender
from .credentials import AUDIENCE, TOKENS
from .load import Sample, compete, in_turns
from .provider import run_provider
from .proxy import Proxy, run_all, run_one
from .report import paragraph
from .system import LOOPBACK, free_port, require
from .trial import Trial, cost, print_costs

LAST_ROUTE = "/api/orders"
SIGNER = "https://orders.example"
SIGNED_RATIO = 1.1
# A signed token is renewed after 30 s, and a round must be over by then.
LONGEST_SIGNED_ROUND = 10


def print_against_first(results: dict[str, list[Sample]]) -> None:
    print_costs(results, against=next(iter(results.values())))


def with_routes(contender: Contender, label: str, routes: Sequence[object], **settings: object) -> Contender:
    return contender.variant(label, routes=[LOGIN_ROUTE, *routes], **settings)


def access_log(trial: Trial) -> None:
    """the access log on against off"""
    paragraph("The log is JSON, on standard output, which is a file.")
    for contender in trial.contenders:
        variants = [contender.variant("log off"), contender.variant("log on", log={"access": True})]
        with run_all(trial.lab, variants) as proxies:
            results = compete(proxies, trial.rounds, trial.seconds)
            check_lines(proxies[1], sum(sample.outcome.requests for sample in results[proxies[1].name]))
        print_against_first(results)


def check_lines(proxy: Proxy, requests: int) -> None:
    """A log that drops lines would look cheaper than it is."""
    with proxy.process.log.open("rb") as log:
        lines = sum(1 for _ in log)
    dropped = proxy.metric("reftoken_log_lines_dropped_total")
    require(
        lines >= requests and not dropped, f"{lines} lines for {requests} requests, {dropped:.0f} dropped"
    )


def workers(trial: Trial) -> None:
    """two workers against one"""
    cores = trial.lab.cores
    two_cores = (cores.proxy, cores.spare[0] if cores.spare else cores.load)
    if cores.spare:
        paragraph("The proxy has two cores to itself, but the load and the app one, which may cap the rate.")
    else:
        paragraph(
            "This machine has two cores, so the proxy's second is the one that the load and the app use. "
            "That shows what a second worker costs in CPU time and memory, and not how the rate scales."
        )
    for contender in trial.contenders:
        variants = [
            contender.variant("1 worker on 1 core"),
            replace(contender.variant("2 workers on 2 cores", workers=2), cores=two_cores),
        ]
        with run_all(trial.lab, variants) as proxies:
            print_against_first(compete(proxies, trial.rounds, trial.seconds))


def routes(trial: Trial) -> None:
    """10 routes against 1,000"""
    paragraph("The routes are path prefixes below /api, and every request matches the last.")
    for contender in trial.contenders:
        variants = []
        for count in (10, 1000):
            # The login route and the last make up the count.
            paths = [*(f"/api/s{number:05}" for number in range(count - 2)), LAST_ROUTE]
            variants.append(with_routes(contender, f"{count:,} routes", [{"path": path} for path in paths]))
        with run_all(trial.lab, variants) as proxies:
            results = compete(proxies, trial.rounds, trial.seconds)
            for proxy in proxies:
                sent = sum(sample.outcome.requests for sample in results[proxy.name])
                matched = proxy.metric("reftoken_requests_total", route=LAST_ROUTE)
                require(matched >= sent, f"{proxy.name}: {matched:.0f} of {sent} matched the last route")
        print_against_first(results)


def rate_limit(trial: Trial) -> None:
    """a local rate limit that is never reached against none"""
    for contender in trial.contenders:
        variants = [with_routes(contender, "no limit", [{"path": "/api"}])]
        for by in ("address", "subject"):
            limit = {"requests": 1_000_000, "per": "1s", "by": by}
            variants.append(with_routes(contender, f"by {by}", [{"path": "/api", "rate_limit": limit}]))
        with run_all(trial.lab, variants) as proxies:
            print_against_first(compete(proxies, trial.rounds, trial.seconds))


def tracing(trial: Trial) -> None:
    """tracing of one request in 100, and of all, against none"""
    for contender in trial.contenders:
        with run_provider(trial.lab.provider) as collector:
            variants = [contender.variant("tracing off")]
            for sample in (0.01, 1.0):
                settings = {"endpoint": collector.url, "sample": sample}
                variants.append(contender.variant(f"sample {sample}", tracing=settings))
            with run_all(trial.lab, variants) as proxies:
                print_against_first(compete(proxies, trial.rounds, trial.seconds))
                dropped = [f"{proxy.metric('reftoken_spans_dropped_total'):,.0f}" for proxy in proxies[1:]]
            require(collector.exports, "no span reached the collector")
            paragraph(f"Spans dropped: {' and '.join(dropped)}.")


def decision(trial: Trial) -> None:
    """one decision for another proxy, over plain HTTP"""
    for contender in trial.contenders:
        address = f"{LOOPBACK}:{free_port()}"
        deciding = contender.variant("decision", decision={"proxy": "traefik", "listen": address})
        with run_one(trial.lab, deciding) as proxy:
            samples = [
                load.checks(proxy, f"http://{address}/check", trial.seconds) for _ in range(trial.rounds)
            ]
        print_costs({deciding.name: samples})


def signed(trial: Trial) -> None:
    """a warm `forward: signed` against `as_is`"""
    seconds = min(trial.seconds, LONGEST_SIGNED_ROUND)
    paragraph(
        f"Each round of {seconds} s has a new gateway, warmed with every credential, so that it is over "
        "before a signed token is due for renewal."
    )
    signing = {"issuer": SIGNER, "audience": AUDIENCE}
    for contender in trial.contenders:
        variants = {
            forward: with_routes(contender, forward, [{"path": "/api", "forward": forward}], signing=signing)
            for forward in ("as_is", "signed")
        }
        samples: dict[str, list[Sample]] = {forward: [] for forward in variants}
        signatures = 0.0
        for _ in range(trial.rounds):
            with (
                run_one(trial.lab, variants["as_is"]) as plain,
                run_one(trial.lab, variants["signed"], SIGNER) as signing_proxy,
            ):
                in_turns([plain, signing_proxy], 1)
                warm = tokens_signed(signing_proxy)
                require(warm >= TOKENS, "the metric did not count the first signatures")
                for forward, sample in zip(variants, in_turns([plain, signing_proxy], seconds), strict=True):
                    samples[forward].append(sample)
                signatures += tokens_signed(signing_proxy) - warm
        print_against_first({variants[forward].name: samples[forward] for forward in variants})
        within = cost(samples["signed"]) <= SIGNED_RATIO * cost(samples["as_is"])
        paragraph(
            f"A ratio of at most {SIGNED_RATIO}: {trial.verdict(within)}. "
            f"Tokens signed while warm: {signatures:.0f}. None: {trial.verdict(not signatures)}."
        )


def tokens_signed(proxy: Proxy) -> float:
    return proxy.metric("reftoken_cache_requests_total", cache="signed", result="miss")
