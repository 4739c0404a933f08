"""Say how the draws ended: a hunt in which nothing converges would prove nothing."""

import collections


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    tallies = collections.defaultdict(collections.Counter)
    for key, end in (pair for report in reports for pair in report.user_properties):
        tallies[key][end] += 1
    for key, ends in sorted(tallies.items()):
        tally = ", ".join(f"{count} {end}" for end, count in ends.most_common())
        terminalreporter.write_line(f"{ends.total()} {'draws' if key == 'draw' else key}: {tally}")
