# Reads lines of a name and its figures. Prints the medians as a Markdown table, and draws them as bars to `chart`.

function median(name, column,    count, i, j, swap, sorted) {
  count = rounds[name]
  for (i = 1; i <= count; i++) {
    sorted[i] = figure[name, column, i]
    for (j = i; j > 1 && sorted[j] < sorted[j - 1]; j--) { swap = sorted[j]; sorted[j] = sorted[j - 1]; sorted[j - 1] = swap }
  }
  return (sorted[int((count + 1) / 2)] + sorted[int(count / 2) + 1]) / 2
}

function rounded(value) { return sprintf(value < 1 ? "%.3f" : value < 10 ? "%.2f" : value < 100 ? "%.1f" : "%.0f", value) }

function draw_panel(column, left, top,    row, most, width, y) {
  printf "<text x=\"%d\" y=\"%d\" font-weight=\"bold\">%s</text>\n", left + 100, top, heading[column] > chart
  for (row = 1; row <= rows; row++) if (median(names[row], column) > most) most = median(names[row], column)
  for (row = 1; row <= rows; row++) {
    width = most > 0 ? 150 * median(names[row], column) / most : 0
    y = top + 18 * row
    printf "<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%s</text>", left + 94, y, names[row] > chart
    printf "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"13\" fill=\"%s\"/>", left + 100, y - 11, width, names[row] ~ /^zonecut/ ? "steelblue" : "darkgray" > chart
    printf "<text x=\"%.1f\" y=\"%d\">%s</text>\n", left + 104 + width, y, rounded(median(names[row], column)) > chart
  }
}

{
  if (!rounds[$1]++) names[++rows] = $1
  for (column = 1; column < NF; column++) figure[$1, column, rounds[$1]] = $(column + 1) + 0
}

END {
  count = split(columns, heading, ",")
  for (column = 1; column <= count; column++) { head = head " " heading[column] " |"; rule = rule " ---: |" }
  print "| |" head "\n| --- |" rule
  for (row = 1; row <= rows; row++) {
    line = "| " names[row] " |"
    for (column = 1; column <= count; column++) line = line " " rounded(median(names[row], column)) " |"
    print line
  }
  height = 18 * rows + 40
  printf "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 920 %d\" font-family=\"sans-serif\" font-size=\"12\">\n", int((count + 2) / 3) * height + 10 > chart
  print "<title>Less is better in every panel</title><rect width=\"100%\" height=\"100%\" fill=\"white\"/>" > chart
  for (column = 1; column <= count; column++) draw_panel(column, (column - 1) % 3 * 300, int((column - 1) / 3) * height + 24)
  print "</svg>" > chart
}
