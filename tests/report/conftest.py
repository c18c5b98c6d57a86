from tests.support.result_fixtures import close_figures, island, no_plots, result, run  # noqa: F401
