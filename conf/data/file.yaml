_target_: spades_torch.tables.table.read_table
path: null
columns: null # by default, all numeric ones but row numbers, identifiers, dates and labels
exclude: null
weights: null # a column of sample weights
n_samples: null # the number of observations that the rows and weights stand for
groups: null # a column that names each row's sample; writes composition.csv
labels: null # a column of classes, to fit a classifier; an empty cell is an unlabelled row
missing: keep # or drop, to leave out rows with a gap
compensate: false # apply the spillover matrix of an FCS file
# These are worked out from the file unless set.
delimiter: null # one character, or tab, comma, semicolon, space, none
decimal: null # point or comma
encoding: null
header: null # true or false
skip_lines: 0
sheet: null
