"""What `.help` says of each function."""

from __future__ import annotations

_TABLE = """
abs(x)                        The size of a number, of an interval or of each sample
avg(x)                        The mean over a group's rows; mean(s) is that of a series
ceil(x)                       Rounded up
channel(s, name)              One channel, by its name or position
char(code, ...)               The text with these code points
coalesce(a, b, ...)           The first that is not NULL
correlation(a, b)             Pearson's, of two series
count(* | x)                  How many rows, or how many values that are not NULL
date_trunc(unit, time)        The start of its 'year', 'month', 'week', 'day', 'hour' and so on
diff(s)                       Each step minus the one before
distance_profile(s, pattern)  The distance from the pattern to each window of s
dtw(a, b [, radius])          The DTW distance between two series as they are given
euclidean(a, b)               The distance between two series as they are given
exp(x)                        e to the power x
floor(x)                      Rounded down
group_concat(x [, between])   A group's values as one text
ifnull(a, b)                  a, or b if that is NULL
iif(condition, a, b)          a where the condition holds, and otherwise b
instr(text, part)             Where the part first occurs, from 1; or 0
length(x)                     The steps of a series, or the characters of a text
ln(x)                         The natural logarithm
log10(x)                      The logarithm to base 10
lower(text)                   With ASCII letters in lower case
ltrim(text [, characters])    Without spaces, or these characters, at its start
max(x, ...)                   The largest of a group's values, a series' samples or the arguments
mean(s)                       The mean of a series' samples, skipping gaps
median(x)                     The middle of a group's values
min(x, ...)                   The least of a group's values, a series' samples or the arguments
mode(x)                       A group's commonest value; of several, the first
nullif(a, b)                  a, or NULL if that equals b
period(s)                     The samples after which a series repeats, or NULL if it does not
pow(x, y)                     x to the power y
profile(a, length [, b])      The distance from each window of a to the nearest other, or in b
quantile(x, p)                The value below which a share p of a group's values lie
random()                      A random integer
random_walks(count, length)   After CREATE TABLE name FROM: made-up series, with an optional seed
replace(text, old, new)       With each old made new
resample(s, n)                n evenly spaced steps from the first to the last
round(x [, digits])           Rounded, with halves away from zero
rtrim(text [, characters])    Without spaces, or these characters, at its end
sax(s [, segments, bits])     The SAX word, one symbol a segment
slice(s, from, length | to)   A part of a series, by positions from 0, timestamps or a duration
smooth(s, n)                  The mean of every n steps in a row
sqrt(x)                       The square root
std(s)                        The population's standard deviation, of a series' samples
stddev(x)                     The sample's standard deviation, of a group's values
strftime(format, time)        A time as text, with %Y %m %d %H %M %S %f %s %j %w %W %F %T
substr(text, start [, n])     A part of a text, counting from 1
sum(x)                        The sum of a group's values, or NULL if it has none
tail(s, n | duration)         The last steps of a series
time_at(s, i)                 The timestamp of step i
total(x)                      The sum of a group's values, or 0.0 if it has none
trim(text [, characters])     Without spaces, or these characters, at either end
typeof(x)                     The name of its type
upper(text)                   With ASCII letters in upper case
with_times(s, first, step)    The series with step i at first + i * step
znorm(s)                      The series with mean 0 and deviation 1
"""
_USAGE_WIDTH = 30

FUNCTION_HELP = {
    line.partition("(")[0]: (line[:_USAGE_WIDTH].strip(), line[_USAGE_WIDTH:])
    for line in _TABLE.strip().splitlines()
}
