package metrics

import (
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

var (
	selectorPattern = regexp.MustCompile(`(rate\()?(vhost_dedup_\w+)(\{[^}]*\})?`)
	matcherPattern  = regexp.MustCompile(`(\w+)=~?"([^"]*)"`)
	groupingPattern = regexp.MustCompile(`by \(([^)]*)\)|\{\{(\w+)\}\}|, (\w+)\)$`) // in a query, a legend or a variable
)

func TestDashboardAsksForWhatIsScraped(t *testing.T) {
	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct {
			Title   string
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	assert.OK(t, json.Unmarshal(assert.Must(os.ReadFile("../../../packaging/dashboard.json")), &dashboard))
	assert.True(t, "there are panels", len(dashboard.Panels) > 0)
	scraped := scrape(t)
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			checkQuery(t, scraped, variable.Query)
		}
	}
	for _, panel := range dashboard.Panels {
		assert.True(t, panel.Title+" has a query", len(panel.Targets) > 0)
		for _, target := range panel.Targets {
			checkQuery(t, scraped, target.Expr+" "+target.LegendFormat)
		}
	}
}

// checkQuery requires every series, label and value that query names to be in the scrape.
func checkQuery(t *testing.T, scraped, query string) {
	t.Helper()
	selectors := selectorPattern.FindAllStringSubmatch(query, -1)
	if len(selectors) == 0 {
		t.Errorf("%s: it names no metric", query)
	}
	for _, selector := range selectors {
		hasRate, name, matchers := selector[1] != "", selector[2], selector[3]
		series := regexp.MustCompile(`(?m)^`+name+`[{ ].*`).FindAllString(scraped, -1)
		if len(series) == 0 {
			t.Errorf("%s: there is no %s", query, name)
		}
		if isGauge := strings.Contains(scraped, "# TYPE "+name+" gauge"); hasRate == isGauge {
			t.Errorf("%s: a counter needs rate(), and a gauge has none", query)
		}
		for _, wanted := range labelsIn(query, matchers) {
			// Prometheus adds the instance.
			if wanted != `instance="` && !slices.ContainsFunc(series, func(line string) bool { return strings.Contains(line, wanted) }) {
				t.Errorf("%s: no series of %s has %s", query, name, wanted)
			}
		}
	}
}

// labelsIn returns each label as a scrape spells it, with its value if that is no variable.
func labelsIn(query, matchers string) (labels []string) {
	for _, matcher := range matcherPattern.FindAllStringSubmatch(matchers, -1) {
		for value := range strings.SplitSeq(matcher[2], "|") {
			if strings.HasPrefix(value, "$") {
				labels = append(labels, matcher[1]+`="`)
			} else {
				labels = append(labels, matcher[1]+`="`+value+`"`)
			}
		}
	}
	for _, grouping := range groupingPattern.FindAllStringSubmatch(query, -1) {
		for label := range strings.SplitSeq(strings.Join(grouping[1:], ""), ", ") {
			labels = append(labels, label+`="`)
		}
	}
	return labels
}
