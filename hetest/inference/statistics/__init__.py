"""Each class's statistic and its draws, from the tables of cells by units."""
