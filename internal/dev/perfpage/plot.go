package main

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"
)

type point struct{ x, y float64 }

// A stroke tells where a series comes from.
type stroke string

const (
	measured stroke = "none"
	quoted   stroke = "7 4"
)

type series struct {
	name, colour string
	stroke       stroke
	points       []point
}

// An axis runs from its first tick to its last.
type axis struct {
	title string
	ticks []float64
	log   bool
}

// place returns how far along the axis v lies, from 0 to 1.
func (a axis) place(v float64) float64 {
	low, high := a.ticks[0], a.ticks[len(a.ticks)-1]
	if a.log {
		return math.Log(v/low) / math.Log(high/low)
	}
	return (v - low) / (high - low)
}

// fittedAxis covers the y values of all series, with decades or round steps.
func fittedAxis(title string, log bool, all []series) axis {
	var ys []float64
	for _, s := range all {
		for _, p := range s.points {
			ys = append(ys, p.y)
		}
	}
	a, top := axis{title: title, log: log}, slices.Max(ys)
	if log {
		for e := math.Floor(math.Log10(slices.Min(ys))); e <= math.Floor(math.Log10(top))+1; e++ {
			a.ticks = append(a.ticks, math.Pow(10, e))
		}
		return a
	}
	step := math.Pow(10, math.Floor(math.Log10(top/3)))
	if top/step > 15 {
		step *= 5
	} else if top/step > 7 {
		step *= 2
	}
	for v := 0.0; v < top+step; v += step {
		a.ticks = append(a.ticks, v)
	}
	return a
}

// plot draws the series as an SVG picture, with the legend on the right.
func plot(title string, x, y axis, all []series) []byte {
	const left, top, width, height, legend = 84.0, 40.0, 480.0, 320.0, 270.0
	var b strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	text := func(x, y float64, anchor, s string) {
		add(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, html.EscapeString(s))
	}
	px := func(v float64) float64 { return left + width*x.place(v) }
	py := func(v float64) float64 { return top + height*(1-y.place(v)) }
	label := func(v float64) string { return strconv.FormatFloat(v, 'f', -1, 32) }

	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" font-family="sans-serif" font-size="13">`, left+width+legend, top+height+52)
	add(`<title>%s</title><rect width="100%%" height="100%%" fill="white"/>`, html.EscapeString(title))
	text(left+width/2, 22, "middle", title)
	for _, v := range x.ticks {
		add(`<path d="M%.1f %gv%g" stroke="#ddd"/>`, px(v), top, height)
		text(px(v), top+height+18, "middle", label(v))
	}
	for _, v := range y.ticks {
		add(`<path d="M%g %.1fh%g" stroke="#ddd"/>`, left, py(v), width)
		text(left-6, py(v)+4, "end", label(v))
	}
	text(left+width/2, top+height+42, "middle", x.title)
	add(`<text transform="translate(16 %g) rotate(-90)" text-anchor="middle">%s</text>`, top+height/2, html.EscapeString(y.title))

	for k, s := range all {
		style := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"`, s.colour, s.stroke)
		var line []string
		for _, p := range s.points {
			line = append(line, fmt.Sprintf("%.1f,%.1f", px(p.x), py(p.y)))
			if s.stroke == measured {
				add(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, px(p.x), py(p.y), s.colour)
			}
		}
		add(`<polyline points="%s" %s/>`, strings.Join(line, " "), style)
		row := top + 10 + 22*float64(k)
		add(`<path d="M%g %gh28" %s/>`, left+width+16, row, style)
		text(left+width+52, row+4, "start", s.name)
	}
	add(`</svg>`)
	return []byte(b.String())
}
