// Command plot draws latency against load, as SVG, from the output of bdso-peer bench --work load --json.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math"
	"os"
)

type point struct {
	System    string  `json:"system"`
	PerSecond float64 `json:"per_second"`
	Millis    float64 `json:"p50_ms"`
}

const left, right, top, bottom = 70, 610, 20, 290

func main() {
	var points []point
	widest := 1000.0
	for input := json.NewDecoder(os.Stdin); input.More(); {
		var p point
		if err := input.Decode(&p); err != nil {
			log.Fatal(err)
		}
		points = append(points, p)
		widest = max(widest, math.Ceil(p.PerSecond/1000)*1000)
	}
	x := func(rate float64) float64 { return left + rate/widest*(right-left) }
	y := func(millis float64) float64 { return bottom - math.Log10(max(millis, 1))/3*(bottom-top) }
	label := func(x, y float64, anchor, colour, text string) {
		fmt.Printf("<text x='%.0f' y='%.0f' text-anchor='%s' fill='%s'>%s</text>\n", x, y, anchor, colour, text)
	}
	fmt.Println(`<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 640 340' width='640' ` +
		`font-family='sans-serif' font-size='13'><rect width='640' height='340' fill='white'/>`)
	for millis := 1.0; millis <= 1000; millis *= 10 {
		fmt.Printf("<path d='M%d %.0fH%d' stroke='#ddd'/>\n", left, y(millis), right)
		label(left-8, y(millis)+4, "end", "#555", fmt.Sprint(millis, " ms"))
	}
	for step := range 6 {
		rate := widest * float64(step) / 5
		label(x(rate), bottom+18, "middle", "#555", fmt.Sprint(rate))
	}
	label((left+right)/2, bottom+40, "middle", "#555", "median latency against records per second, one signature each")
	for i, line := range []struct{ system, title, colour string }{
		{"ordered", "ordered ledger", "#c2571a"}, {"set", "set", "#2457c5"},
	} {
		var path string
		for _, p := range points {
			if p.System == line.system {
				path += fmt.Sprintf("%.0f,%.0f ", x(p.PerSecond), y(p.Millis))
				fmt.Printf("<circle cx='%.0f' cy='%.0f' r='4' fill='%s'/>\n", x(p.PerSecond), y(p.Millis), line.colour)
			}
		}
		fmt.Printf("<polyline points='%s' fill='none' stroke='%s' stroke-width='2'/>\n", path, line.colour)
		label(left+12, float64(top+22+18*i), "start", line.colour, line.title)
	}
	fmt.Println("</svg>")
}
