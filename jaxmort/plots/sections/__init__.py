"""The report's sections. Each is a module with a `TITLE` and `build(study) -> Content`.

To add one, write its module and list it in `report.SECTIONS`. An `InputError` from `build`, or from one
population's panel, is shown in its place, and the rest of the page is still made.
"""
