#include <algorithm>
#include <array>
#include <cmath>

#include "lib/base/text.h"
#include "tools/plan/plan.h"

namespace roost::plan {
namespace {

constexpr std::array kColours = {"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                 "#e69f00", "#56b4e9", "#555555"};
constexpr int kWidth = 860;
constexpr int kRowHeight = 19;
constexpr int kLabelWidth = 230;

std::string Html(std::string_view text) {
  std::string html;
  for (const char c : text) {
    const bool special = std::string_view("<>&\"'").find(c) != std::string_view::npos;
    html += special                         ? fmt::format("&#{};", static_cast<int>(c))
            : static_cast<uint8_t>(c) < ' ' ? "?"
                                            : std::string(1, c);
  }
  return html;
}

std::string Svg(size_t height, std::string_view title, const std::string& body) {
  return fmt::format(
      "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {} {}\" font-family=\"sans-serif\" "
      "font-size=\"12\" role=\"img\">"
      "<title>{}</title><rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}</svg>\n",
      kWidth, height, title, body);
}

std::string Text(double x, double y, std::string_view anchor, std::string_view text,
                 std::string_view colour = "#222") {
  return fmt::format("<text x=\"{:.1f}\" y=\"{:.1f}\" text-anchor=\"{}\" fill=\"{}\">{}</text>\n",
                     x, y, anchor, colour, Html(text));
}

std::string Bar(double x, double y, double width, std::string_view colour) {
  return fmt::format(
      "<rect x=\"{:.1f}\" y=\"{:.1f}\" width=\"{:.1f}\" height=\"{}\" fill=\"{}\" "
      "stroke=\"white\"/>\n",
      x, y, width, kRowHeight - 3, colour);
}

std::string Line(const std::string& points, std::string_view colour, std::string_view more) {
  return fmt::format("<polyline points=\"{}\" fill=\"none\" stroke=\"{}\" {}/>\n", points, colour,
                     more);
}

// On a logarithmic scale, for the schemes that move entries.
std::string MovesPlot(const std::vector<Compared>& rows) {
  constexpr double kLeft = 60;
  constexpr double kSpan = 560;
  constexpr double kBottom = 330;
  constexpr double kPerDecade = 62;
  const auto x = [&](double load) { return kLeft + load * kSpan; };
  const auto y = [&](double moves) {
    return kBottom - (std::log10(std::clamp(moves, 1e-3, 1e2)) + 3) * kPerDecade;
  };
  std::string body = Text(x(0.5), kBottom + 38, "middle", "load") +
                     Text(4, 10, "start", "mean moves of an insert");
  for (const double moves : {1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0}) {
    body += Line(fmt::format("{0},{2} {1},{2}", x(0), x(1), y(moves)), "#ddd", "") +
            Text(kLeft - 6, y(moves) + 4, "end", fmt::format("{}", moves));
  }
  for (int percent = 0; percent <= 100; percent += 10)
    body += Text(x(percent / 100.0), kBottom + 18, "middle", fmt::format("{}%", percent));
  size_t drawn = 0;
  for (const auto& [name, filling] : rows) {
    if (filling.most_moves == 0 || name.ends_with("hash")) continue;
    std::string points;
    for (size_t step = 0; step < filling.moves_by_load.size(); ++step) {
      if (filling.moves_by_load[step] < 1e-3) continue;
      const double load = std::min(filling.utilisation,
                                   (static_cast<double>(step) + 0.5) / placement::Filling::kSteps);
      points += fmt::format("{:.1f},{:.1f} ", x(load), y(filling.moves_by_load[step]));
    }
    if (points.empty()) continue;
    const char* const colour = kColours[drawn % kColours.size()];
    const std::string style =
        fmt::format(R"(stroke-width="{}" stroke-dasharray="{}")", drawn == 0 ? 3.5 : 1.6,
                    drawn < kColours.size() ? "none" : "5 3");
    const double row = 30 + static_cast<double>(drawn++) * kRowHeight;
    body += Line(points, colour, style) +
            Line(fmt::format("636,{0} 662,{0}", row - 4), colour, style) +
            Text(668, row, "start", name);
  }
  return Svg(376, "Moves against load", body);
}

std::string LoadsPlot(const std::vector<Compared>& rows) {
  constexpr std::array kShades = {"#e8e8e8", "#c6dbef", "#9ecae1", "#4292c6", "#08519c", "#d55e00"};
  std::string body;
  for (size_t load = 0; load < kShades.size(); ++load) {
    const double x = kLabelWidth + 95.0 * static_cast<double>(load);
    body +=
        Bar(x, 2, 16, kShades[load]) +
        Text(x + 21, 14, "start",
             load == 0 ? "empty"
                       : fmt::format("{}{}", load, load + 1 == kShades.size() ? " or more" : ""));
  }
  double y = 28;
  for (const auto& [name, filling] : rows) {
    body += Text(kLabelWidth - 8, y + 12, "end", name) +
            Text(kWidth - 72, y + 12, "start", fmt::format("fullest {:.3g}", filling.max_load));
    std::array<double, kShades.size()> shares{};
    for (size_t load = 0; load < filling.load_shares.size(); ++load)
      shares[std::min(load, shares.size() - 1)] += filling.load_shares[load];
    double x = kLabelWidth;
    for (size_t load = 0; load < shares.size(); ++load) {
      const double width = shares[load] * (kWidth - kLabelWidth - 80);
      if (width > 0.5) body += Bar(std::exchange(x, x + width), y, width, kShades[load]);
    }
    y += kRowHeight;
  }
  return Svg(32 + rows.size() * kRowHeight, "Bucket loads", body);
}

std::string LinesPlot(const std::vector<Compared>& rows) {
  double longest = 1;
  for (const Compared& row : rows) longest = std::max(longest, row.filling.mean_lines);
  std::string body;
  double y = 2;
  for (const auto& [name, filling] : rows) {
    const double width = filling.mean_lines / longest * (kWidth - kLabelWidth - 130);
    body += Text(kLabelWidth - 8, y + 12, "end", name) +
            Bar(kLabelWidth, y, width, y == 2 ? kColours[0] : "#9ecae1") +
            Text(kLabelWidth + width + 6, y + 12, "start",
                 fmt::format("{:.2f}, at most {}", filling.mean_lines, filling.most_lines));
    y += kRowHeight;
  }
  return Svg(6 + rows.size() * kRowHeight, "Lines read per lookup", body);
}

}  // namespace

std::string ReportPage(const std::string& source, uint64_t keys,
                       const std::vector<Compared>& rows) {
  std::string table;
  for (const auto& [name, filling] : rows) {
    table += fmt::format(
        "<tr><th>{}</th><td>{:.1f}%</td><td>{:.3g}</td><td>{:.2f}</td><td>{}</td></tr>\n",
        Html(name), 100 * filling.utilisation, filling.max_load, filling.mean_moves,
        filling.most_moves);
  }
  return fmt::format(R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Placement schemes on {0}</title>
<style>
body {{ font: 15px/1.45 sans-serif; color: #222; max-width: 860px; margin: 2em auto; padding: 0 1em }}
h1 {{ overflow-wrap: anywhere }} table {{ border-collapse: collapse }} th {{ text-align: left; font-weight: normal }}
td, thead th + th {{ text-align: right; padding-left: 2em }} thead th {{ font-weight: bold }} tr {{ border-bottom: 1px solid #ddd }}
</style></head><body>
<h1>Placement schemes on {0}</h1>
<p>{1} distinct keys. Each table has as many slots as there are keys, and is filled until it first refuses
one; linear probing stops at 90%. Schemes whose buckets are unbounded reach 100%, and pay in their fullest
bucket. The hash is simple tabulation unless another is named.</p>
<h2>Moves against load</h2>
{2}<h2>Bucket loads</h2>
<p>The share of buckets that hold each number of entries.</p>
{3}<h2>Lines read per lookup</h2>
<p>Cache lines for a hit, with three IPv4 flows to a line.</p>
{4}<h2>Figures</h2>
<table><thead><tr><th>Scheme</th><th>Load reached</th><th>Fullest bucket</th><th>Mean moves</th><th>Most moves</th></tr></thead>
{5}</table></body></html>
)",
                     Html(source), WithCommas(keys), MovesPlot(rows), LoadsPlot(rows),
                     LinesPlot(rows), table);
}

}  // namespace roost::plan
