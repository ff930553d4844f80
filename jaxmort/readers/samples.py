"""The real data that comes with jaxmort. NOTICE.md gives each sample's origin and terms.

The list stands apart from `load_sample`, so that the command line's help needs no pandas.
"""

SAMPLES = {
    "denmark": "Denmark 1974-2012, deaths and person-years at ages 0-99+ (Statistics Denmark)",
    "usa": "United States 1933-2022, death rates at ages 0-110+ (Human Mortality Database)",
}
"""Each sample's name, which is also its population's, and what it holds."""
