"""Say how the draws ended: a hunt in which nothing converges would prove nothing."""

import collections


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    ends = collections.Counter(
        end for report in reports for key, end in report.user_properties if key == "draw"
    )
    if ends:
        tally = ", ".join(f"{count} {end}" for end, count in ends.most_common())
        terminalreporter.write_line(f"{ends.total()} draws: {tally}")
