"""Statistics of tables and samples. Each file stands alone.

For joint tables there are `chi_square`, `correlations` and `divergences`. For samples there are
`energy_test` and `mic`. The two tests return the `Statistic` of `statistic`.
"""
