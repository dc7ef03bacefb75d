import argparse
import shutil

from benchmarks import report, scaling, throughput

DATABASES = {"postgresql": "PostgreSQL", "sqlite": "SQLite"}
PARTS = [*DATABASES, *scaling.MEASURES]

parser = argparse.ArgumentParser(
    prog="scripts/benchmark", description="Prints Markdown. Run nothing beside it."
)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--seconds", type=int, default=1, help="for each contender in each round")
parser.add_argument("--chart", metavar="FILE", help="draw the PostgreSQL results there")
options = parser.parse_args()
parts = options.parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"there is no part {min(unknown)}")
if not shutil.which("wrk"):
    parser.error("wrk is missing: apt-get install wrk")

if kinds := [DATABASES[part] for part in parts if part in DATABASES]:
    print(report.throughput_header())
for kind in kinds:
    results = {}
    for work, rates in throughput.measure(kind, options.rounds, options.seconds):
        results[work] = rates
        print(report.throughput_row(kind, work, rates), flush=True)
    if options.chart and kind == "PostgreSQL":
        report.draw(results, options.chart)

if measures := [scaling.MEASURES[part] for part in parts if part in scaling.MEASURES]:
    print("\n| Measure | Result |\n|---|---|")
for measure in measures:
    for label, ratios in measure(options.rounds, options.seconds):
        print(f"| {label} | {report.spread(ratios)} |", flush=True)
