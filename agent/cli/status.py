"""linkwise status"""

from agent.cli import options, output
from agent.cli.connection import connect


def status(
    state_dir: options.StateDir = None,
    config: options.Config = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Say which policy the running daemon serves, why, and what the tuner is doing."""
    from google.protobuf.json_format import MessageToDict

    with connect(address, state_dir, config) as client:
        reply = client.status()
    if as_json:
        output.print_json(
            MessageToDict(
                reply, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
            )
        )
        return
    tuner = reply.tuner
    link = ", ".join(f"{name} {value:.4g}" for name, value in sorted(reply.link.items()))
    pairs = [
        ("Daemon", f"version {reply.version} at {client.address}, up {reply.uptime_s:.0f} s"),
        ("Model", reply.model_id),
        (
            "Sessions",
            f"{reply.open_sessions} open; {reply.decisions} decisions, {reply.fallbacks} fallbacks",
        ),
        ("Link", link or "no fresh data; decisions rest on throughput alone"),
    ]
    pairs += [pair for pair in (("Dashboard", reply.web_url), ("Trial", reply.trial)) if pair[1]]
    pairs += [("Source", f"{s.name}: {s.problem or 'working'}") for s in reply.sources]
    for network in reply.networks:
        switched = (
            f", switched at {network.switch_stage}" if network.HasField("switch_stage") else ""
        )
        counts = f"{network.promotions} promotions, {network.rollbacks} rollbacks"
        pairs.append(("Network", f"{network.network}: stage {network.stage}{switched}; {counts}"))
        pairs += [("", words) for words in (network.explanation, network.bought) if words]
    mode = "" if tuner.mode == "off" else f"{tuner.mode}: "  # the activity then says so, and why
    pairs.append(("Tuner", mode + tuner.activity))
    usage = f"{tuner.cpu_s:.1f} CPU-s so far at a budget of {tuner.cpu_budget:.1%}"
    usage += f"; {tuner.memory_mb:.0f} MB"
    pairs.append(("", f"{usage}; on {tuner.device}" if tuner.device else usage))
    if tuner.failures:
        pairs.append(("", f"{tuner.failures} failures; the last: {tuner.last_failure}"))
    if reply.store_dropped_rows:
        pairs.append(("Store", f"{reply.store_dropped_rows} rows could not be written"))
    output.print_pairs(pairs)
