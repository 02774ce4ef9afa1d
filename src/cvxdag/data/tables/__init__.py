"""From cells to series: numbers, dates, the roles of columns, and the order of rows."""
