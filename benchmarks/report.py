"""Turns rates into the tables and the chart of the docs."""

from statistics import median

from benchmarks.throughput import PEERS


def spread(ratios):
    middle = f"{median(ratios):.2f}"
    return f"{middle} ({min(ratios):.1f} to {max(ratios):.1f})" if len(ratios) > 1 else middle


def best_peer(rates):
    return max(PEERS, key=lambda name: median(rates[name]))


def ratios(rates, name, other):
    """Round by round, since the machine's speed drifts."""
    return [ours / theirs for ours, theirs in zip(rates[name], rates[other], strict=True)]


def throughput_header():
    columns = [
        "Database",
        "Work",
        "Best peer, requests a second",
        "maniflex",
        "On a sync session",
        "On an async session",
    ]
    return f"| {' | '.join(columns)} | Share of the limit |\n|{'---|' * 7}"


def throughput_row(kind, work, rates):
    peer = best_peer(rates)
    cells = [kind, work, f"{peer}, {median(rates[peer]):.0f}"]
    cells += [spread(ratios(rates, name, peer)) for name in rates if name.startswith("maniflex")]
    cells.append(f"{median(ratios(rates, 'maniflex', 'limit')):.0%}" if "limit" in rates else "")
    return f"| {' | '.join(cells)} |"


def draw(results, path):
    import matplotlib.pyplot as plot

    colours = {"FastCRUD": "#b8bec6", "tutorial": "#7d8590", "maniflex": "#0b7a6b", "limit": "#d9c9a3"}
    plot.rcParams.update({"svg.fonttype": "none", "font.family": "sans-serif", "svg.hashsalt": "maniflex"})
    figure, axes = plot.subplots(figsize=(8, 5.5), layout="constrained")
    for position, (name, colour) in enumerate(colours.items()):
        values = [median(ratios(rates, name, best_peer(rates))) for rates in results.values()]
        bars = axes.barh(
            [row + position * 0.2 for row in range(len(values))], values, 0.2, label=name, color=colour
        )
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    axes.set_yticks([row + 0.3 for row in range(len(results))], list(results))
    axes.invert_yaxis()
    axes.set_xlabel("Requests a second on PostgreSQL, as a multiple of the best peer")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
